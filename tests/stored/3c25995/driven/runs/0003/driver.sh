awk 'NR == 2 { w = $1 } NR == 3 { print w + 10 * $1, 1 / w }' $1 > $2
