awk -v w=1.0 -v d=2.0 -v n=1 -v m=brass 'BEGIN {
    if (w > 4.4) exit 3
    printf "mass = %.17g\nsag = %.17g\n", w * d + n + (m == "brass"), 20 - w * d * d
}'
