//! What needs a real terminal, which tmux provides: completion in each shell, job control, and output that must fit.

use stratafs_tests::mount::Sandbox;

/// Defines `start COMMAND`, `keys KEY...` and `shows PATTERN`, for a terminal of 80 columns.
const TERMINAL: &str = r#"
    export HOME=$PWD LC_ALL=C.UTF-8 SHELL=/bin/sh; unset "${!XDG_@}"
    tmux() { command tmux -f /dev/null -S "$HOME/tmux" "$@"; }
    start() {
        tmux new-session -d -x 80 -y 50 "$1"
        trap 'tmux capture-pane -p | grep . || true; tmux kill-server' EXIT
    }
    keys() { tmux send-keys "$@"; }
    is_shown() { tmux capture-pane -p | grep -E -- "$1" > /dev/null; }
    shows() { eventually is_shown "$1"; }
"#;

/// Types lines into `shell`, with Tab at the end of each. Its prompt must be `>`.
fn completes_in(shell: &str) {
    let sandbox = Sandbox::mounted("--size 64M", "");
    let script = r#"
        stratafs snapshot mnt before; stratafs snapshot mnt 'x:y z'; stratafs clone mnt idea; stratafs clone mnt beta
        touch mnt/notes
        completes() {
            keys -l "$1"; keys Tab; shows "^> *$2"; keys -l '@'; shows "^> *$2${3- }@"; keys C-e C-u; shows '^> *$'
        }
        shows '^>'
        completes 'stratafs sna' 'stratafs snapshot'
        completes 'stratafs mkfs --compress z' 'stratafs mkfs --compress zstd'
        completes 'stratafs mkfs da' 'stratafs mkfs data.img'
        completes 'stratafs -C ~/mnt run id' 'stratafs -C ~/mnt run idea'
        completes 'stratafs diff mnt/.sn' 'stratafs diff mnt/.snapshots/' ''
        completes 'stratafs diff mnt/.snapshots/be' 'stratafs diff mnt/.snapshots/before'
        keys 'cd mnt' Enter
        completes 'stratafs diff before ma' 'stratafs diff before main'
        completes 'stratafs rollback bef' 'stratafs rollback before'
        completes 'stratafs merge --dr' 'stratafs merge --dry-run'
        completes 'stratafs merge idea b' 'stratafs merge idea beta'
        completes 'stratafs send x --from=b' 'stratafs send x --from=before'
        completes 'stratafs delete x:' 'stratafs delete x:y\\ z'
        completes 'stratafs run idea -- cat no' 'stratafs run idea -- cat notes'
        completes 'stratafs run idea -- mountpoin' 'stratafs run idea -- mountpoint'
        keys 'cd; echo "left"over' Enter; shows leftover
    "#;
    sandbox.sh(&[TERMINAL, shell, script].concat());
}

#[test]
fn bash_completes_commands_options_and_versions() {
    completes_in(
        r#"
        { echo "PS1='> '"; stratafs completions bash; } > bashrc; start 'bash --noprofile --rcfile bashrc'
    "#,
    );
}

#[test]
fn zsh_completes_commands_options_and_versions() {
    completes_in(
        r#"
        mkdir functions; stratafs completions zsh > functions/_stratafs
        echo "PS1='> '; bindkey -e; fpath+=~/functions; autoload compinit; compinit -u" > .zshrc; start 'zsh -d'
    "#,
    );
}

#[test]
fn fish_completes_commands_options_and_versions() {
    completes_in(
        r#"
        mkdir -p .config/fish/completions .local/share/fish/generated_completions .cache/fish/generated_completions
        stratafs completions fish > .config/fish/completions/stratafs.fish
        echo 'function fish_prompt; echo "> "; end; set fish_autosuggestion_enabled 0' > .config/fish/config.fish
        start fish
    "#,
    );
}

#[test]
fn list_fits_the_terminal() {
    let sandbox = Sandbox::mounted("--size 64M", "");
    sandbox.sh(&[
        TERMINAL,
        r#"
        echo data > mnt/file; stratafs retain mnt 1h:2; eventually compgen -G 'mnt/.snapshots/*'
        stratafs clone mnt "$(printf %060d 0)"
        start 'stratafs list mnt; exec sleep 300'; shows mounted
        same "$(tmux capture-pane -p)" "$(tmux capture-pane -p -J | sed 's/ *$//')"
        is_shown 'main-auto-.*Z +snapshot .* automatic$'
    "#,
    ]
    .concat());
}

#[test]
fn the_keyboard_controls_a_command_or_a_shell_in_a_throwaway_branch() {
    let sandbox = Sandbox::mounted("--size 64M", "");
    sandbox.sh(&[
        TERMINAL,
        r#"
        echo "PS1='> '" > .bashrc; start 'cd mnt; SHELL=bash bash --noprofile'; shows '^>'
        keys 'stratafs try -- sh -c "echo sleep\$((1 + 1)); exec sleep 300"' Enter; shows sleep2
        keys C-z; shows 'Stopped'; keys fg Enter; shows '^stratafs try'
        keys C-c; shows '\^C'; keys 'echo "status $?, $(ls .branches | wc -l) left"' Enter; shows 'status 130, 0 left'

        keys 'stratafs try --merge' Enter; shows 'this shell sees try-'
        keys 'touch made; sh -c "echo sleep\$((1 + 2)); exec sleep 300"' Enter; shows sleep3; test ! -e mnt/made
        keys C-c; keys 'exit 0' Enter; eventually test -e mnt/made

        # Closing the terminal ends the command, and so the branch.
        keys 'stratafs try -- sh -c "echo sleep\$((2 + 2)); exec sleep 300"' Enter; shows sleep4
        trap - EXIT; tmux kill-server
        is_empty() { [[ -z $(ls mnt/.branches) ]]; }; eventually is_empty
    "#,
    ]
    .concat());
}
