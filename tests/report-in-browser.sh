#!/usr/bin/env bash
# Opens drill reports in headless Chromium, and checks what it really lays out.
# Usage: tests/report-in-browser.sh VPEC [PICTURE.png]
set -euo pipefail

vpec=${1:?usage: $0 VPEC [PICTURE.png]}
browser=$(command -v chromium || command -v chromium-browser || command -v google-chrome) || {
    echo "this check needs Chromium; install the package chromium" >&2
    exit 2
}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
passed=0 failed=0

chrome() {
    timeout 120 "$browser" --headless --no-sandbox --disable-gpu --hide-scrollbars \
        --disable-background-networking --host-resolver-rules='MAP * ~NOTFOUND' \
        --allow-file-access-from-files --user-data-dir="$work/profile" "$@" 2>"$work/browser.log"
}

# The report allows no script, so a page around it does the measuring.
measure() {
    cat >"$work/frame.html" <<HTML
<iframe src="$1" style="width: $2px; height: 900px"></iframe><pre></pre>
<script>
onload = () => {
  const page = frames[0].document, all = (what) => [...page.querySelectorAll(what)];
  const box = (what) => page.querySelector(what)?.getBoundingClientRect();
  const percent = (x) => Math.round(100 * x / box(".share .calm")?.width);
  document.querySelector("pre").textContent = ["",
    "verdict " + page.querySelector("h1").innerText,
    "pictures " + all("svg").filter((svg) => svg.getBoundingClientRect().height > 10).length,
    "red cells " + all(".blocks .lie").length,
    "certified " + all(".graph .certified").length,
    "attacked " + all(".graph .attacked").length,
    "erased " + percent(box(".share .gap")?.width),
    "bound " + percent(box(".share .bound")?.x - box(".share .calm")?.x),
    "map has gaps " + (all(".map .gap").length > 0),
    "overflows " + (page.documentElement.scrollWidth > page.documentElement.clientWidth),
    "foreign " + all("script, img, link, iframe, [src]").length,
    "grid " + all(".grid tr").length + " by " + all(".grid tr:first-child th").length,
    "grid is on the first screen " + (box(".grid").bottom < 900),
    "unfolded " + all("details[open]").length,
    "marked " + all(".time .attack").filter((it) => it.getBoundingClientRect().width > 100).length,
    "lies under their mark " + all(".time .lie").some((it) => it.getBoundingClientRect().x >= box(".time .attack").x),
    "has rates " + all(".time .rate").some((it) => it.getBoundingClientRect().height > 10),
    "name shown " + page.body.innerText.includes("<img src=x>&amp;"),
    ""].join("\n");
};
</script>
HTML
    chrome --dump-dom "file://$work/frame.html" >"$work/measured"
}

expect() {
    for line in "$@"; do
        if grep -qxF "$line" "$work/measured"; then
            passed=$((passed + 1))
        else
            failed=$((failed + 1))
            echo "expected \"$line\" in:" >&2
            sed -n '/<pre>/,/<\/pre>/p' "$work/measured" >&2
        fi
    done
}

# At (8, 3), F = 6: two packets are certified, and three paths alter each of twelve blocks.
"$vpec" drill --attack worst-case --paths 8 --tolerate 3 --pure --no-repair --report "$work/worst.html"
for width in 1100 400; do
    measure worst.html "$width"
    expect "verdict Every promise held: no wrong byte in 1 transfer." "pictures 4" "red cells 36" \
        "certified 2" "attacked 3" "erased 75" "bound 75" "map has gaps true" "overflows false" "foreign 0"
done

# A file's name stays text, and a drill that fails says so.
name="$work/<img src=x>&amp;"
head -c 2000000 /dev/zero >"$name"
"$vpec" drill "$name" --attack forge --pure --report "$work/failed.html" || true
measure failed.html 1100
expect "verdict The drill failed in 1 of 1 transfer." "name shown true" "foreign 0" "erased 0" \
    "map has gaps false"

"$vpec" drill --attack flip,silent,garbage --carry files,tunnel --report "$work/grid.html"
measure grid.html 400
expect "grid 4 by 4" "grid is on the first screen true" "unfolded 0" "overflows false"

printf '[[attack]]\nname = "%s"\npaths = [%s]\nstart = "%s"\nlength = "1s"\n' flip 1 1s delay 2 3s >"$work/scenario.toml"
"$vpec" drill --scenario "$work/scenario.toml" --report "$work/scenario.html"
measure scenario.html 1100
expect "marked 2" "lies under their mark true" "has rates true" "unfolded 1"

if [[ $# -gt 1 ]]; then
    "$vpec" drill --scenario "$(dirname "$0")/../config/scenario.toml" --report "$work/example.html"
    chrome --window-size=1060,900 --screenshot="$2" "file://$work/example.html"
fi

echo "$passed passed, $failed failed"
[[ $failed -eq 0 ]]
