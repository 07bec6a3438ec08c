awk -v w=3.0434422153917207 -v d=8.0 -v n=3 -v m=steel 'BEGIN {
    if (w > 4.4) exit 3
    printf "mass = %.17g\nsag = %.17g\n", w * d + n + (m == "brass"), 20 - w * d * d
}'
