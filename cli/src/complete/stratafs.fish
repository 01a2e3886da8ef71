# Completion of stratafs in fish.
function __stratafs_complete
    set -l program (commandline -opc)[1]
    set -l token (commandline -ct)
    set -l lines ($program complete fish -- (commandline -cp | string collect) 2>/dev/null)
    if set -q lines[2]
        printf '%s\n' $lines[2..]
        return
    end
    switch "$lines[1]"
        case files
            __fish_complete_path "$token"
        case directories
            __fish_complete_directories "$token" ''
        case commands
            __fish_complete_command
        case '' # An alias, which cannot be asked.
            printf '%s\n' @COMMANDS@
    end
end
complete -c stratafs -f -a '(__stratafs_complete)'
