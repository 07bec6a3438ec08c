awk '$2 == "width" { print 2 * $1, "f"; print 1 - $1, "g" }' "$1" > "$2"
