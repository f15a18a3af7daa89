{ p[$1] = $2 }
END {
    if (ENVIRON["STOP"] && ENVIRON["FAKI_ROUND"] == 1 && ENVIRON["FAKI_MEMBER"] == 5) system("kill " ENVIRON["STOP"] "; sleep 9")
    for (x = 3; x >= 0; x--) printf "at_%d %.17g\n", x, p["slope"] * x + p["offset"]
}
