awk -v w=1.6676118643335842 -v d=7.0 -v n=3 -v m=brass 'BEGIN {
    if (w > 4.4) exit 3
    printf "mass = %.17g\nsag = %.17g\n", w * d + n + (m == "brass"), 20 - w * d * d
}'
