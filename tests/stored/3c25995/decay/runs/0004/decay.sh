awk -v s=0.5200 -v r=1.3225358057964407 'BEGIN {
    if (r > 1.8) exit 3
    printf "start = %.17g\npeak = %.17g\n", s / 2, s
    for (t = 0; t <= 2; t += 0.25) printf "%g %.17g\n", t, s * exp(-r * t) > "curve.txt"
}'
