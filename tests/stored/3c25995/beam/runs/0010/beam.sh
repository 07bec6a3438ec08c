awk -v w=2.76397919873195 -v d=2.0 -v n=1 -v m=brass 'BEGIN {
    if (w > 4.4) exit 3
    printf "mass = %.17g\nsag = %.17g\n", w * d + n + (m == "brass"), 20 - w * d * d
}'
