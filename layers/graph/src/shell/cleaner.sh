# Waits for the end of standard input, which comes when the graph's process is gone. Then it ends
# the jobs in the table on standard output, and removes their folders.
trap '' HUP INT QUIT TERM
read -r _
folders=() groups=() marks=()
while read -r -d '' group folder; do
    [[ $folder == /* && $group != - ]] || continue
    folders+=("$folder")
    marks+=(-e "RINGPORT_JOB=${folder##*/}")
    ((group > 1)) && groups+=("-$group")
done <&1
exec >/dev/null
((${#folders[@]})) || exit 0

# The processes that have one of the jobs in their environment, whatever their group.
find_marked() {
    marked=()
    for file in $(printf '%s\n' /proc/[0-9]*/environ | xargs grep -lzxF "${marks[@]}"); do
        marked+=("${file//[!0-9]/}")
    done
}

find_marked
kill -TERM -- "${groups[@]}" "${marked[@]}"
for _ in {1..20}; do
    find_marked
    ((${#marked[@]})) || break
    sleep 0.04
done
kill -KILL -- "${groups[@]}" "${marked[@]}"
for _ in {1..5}; do
    rm -rf -- "${folders[@]}" && break
    chmod -R u+rwx -- "${folders[@]}"
done
