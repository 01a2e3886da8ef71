# header CASE KEY [DEFAULT]: the value of a line "# KEY: value" in a case.
header() {
    local value
    value=$(sed -n "s/^# $2: //p" "$1")
    echo "${value:-${3:-}}"
}
