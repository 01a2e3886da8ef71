#compdef stratafs
# Completion of stratafs in zsh.
_stratafs() {
    local -a lines candidates directories
    lines=("${(@f)$(${(Q)~words[1]} complete zsh -- "${words[1,CURRENT-1]} $QIPREFIX$PREFIX" 2>/dev/null)}")
    directories=(${(M)lines[2,-1]:#*/})
    candidates=(${lines[2,-1]:#*/})
    compset -P 1 '--[^=]#='
    if (($#lines > 1)); then
        compset -P '*/'
        _describe stratafs candidates -- directories -S ''
        return
    fi
    case $lines[1] in
    files) _files ;;
    directories) _files -/ ;;
    commands) _command_names -e ;;
    '') compadd @COMMANDS@ ;; # An alias, which cannot be asked.
    esac
}

# From a directory of $fpath this file is the function's body. Sourced, it registers the function.
if [[ $funcstack[1] == _stratafs ]]; then _stratafs "$@"; else compdef _stratafs stratafs; fi
