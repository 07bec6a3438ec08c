awk -v w=1.9228528311034812 -v d=3.5 -v n=3 -v m=steel 'BEGIN {
    if (w > 4.4) exit 3
    printf "mass = %.17g\nsag = %.17g\n", w * d + n + (m == "brass"), 20 - w * d * d
}'
