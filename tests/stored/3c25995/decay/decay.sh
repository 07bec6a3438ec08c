awk -v s={{size:.4f}} -v r={{rate}} 'BEGIN {
    if (r > 1.8) exit 3
    printf "start = %.17g\npeak = %.17g\n", s / 2, s
    for (t = 0; t <= 2; t += 0.25) printf "%g %.17g\n", t, s * exp(-r * t) > "curve.txt"
}'
