awk -v w={{width}} -v d={{depth}} -v n={{ribs}} -v m={{metal}} 'BEGIN {
    if (w > 4.4) exit 3
    printf "mass = %.17g\nsag = %.17g\n", w * d + n + (m == "brass"), 20 - w * d * d
}'
