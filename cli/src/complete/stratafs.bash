# shellcheck shell=bash
# Completion of stratafs in bash. $1 is the command, and $2 the part of the word that bash will replace.
_stratafs() {
    local lines rest program=${1/#\~/$HOME}
    mapfile -t lines < <("$program" complete bash -- "${COMP_LINE:0:COMP_POINT}" 2>/dev/null)
    COMPREPLY=()
    for rest in "${lines[@]:1}"; do COMPREPLY+=("$2${rest#+}"); done
    if ((${#COMPREPLY[@]} > 0)); then
        [[ ${COMPREPLY[0]} != */ ]] || compopt -o nospace
        return
    fi
    case ${lines[0]-} in
    files) compopt -o default ;;
    directories) compopt -o dirnames ;;
    commands)
        mapfile -t COMPREPLY < <(compgen -c -- "$2")
        compopt -o filenames
        ;;
    '') mapfile -t COMPREPLY < <(compgen -W '@COMMANDS@' -- "$2") ;; # An alias, which cannot be asked.
    esac
}
complete -F _stratafs stratafs
