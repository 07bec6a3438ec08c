#!/bin/sh
while test -e ../../hold; do sleep 0.1; done
awk "BEGIN { print ($1 - 1)^2 + $2 }"
