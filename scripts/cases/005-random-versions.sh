# Seeded edits, snapshots, clones, rollbacks and deletes, against plain copies of each version on the host.
# groups: auto versions

RANDOM=$SEED
copies=$WORK/copies
mkdir -p "$copies"/{.snapshots,.branches/main}
noise 1M >"$WORK/noise"
clone . work
mv "$copies"/.branches/{main,work}

# pick CHOICE...: sets `picked` to one of the arguments.
pick() { picked=${*:RANDOM % $# + 1:1}; }
pick_version() { pick "$@" && picked=${picked#"$copies"/}; }

# Runs in a version and again in its copy, where it must succeed or fail alike.
edit() (
    cd "$1" || exit
    case $2 in
    [0-2]) dd if="$WORK/noise" of="$3" bs="$5" count=1 skip=1 seek=$(($5 % 7)) conv=notrunc ;;
    3) truncate -s "$5" "$3" ;;
    4) mv -T "$3" "$4" ;;
    5) ln "$3" "$4" ;;
    6) rm -r "$3" ;;
    7) mkdir "${3%%/*}" ;;
    8) cp -T "$3" "$4" ;;
    esac &>/dev/null && echo worked || echo failed
)

contents() (cd "$1" && find . -type f -printf '%n ' -exec cksum {} \; -o -printf '%n %p\n' | sort)
compare() { [[ $(contents "$1") == "$(contents "$copies/$1")" ]] || echo "step $step: $1 differs from its copy"; }

derive() {
    pick_version "$copies"/.[bs]*/*
    stratafs "$1" "$picked" "v$step" >/dev/null
    cp -a "$copies/$picked" "$copies/$2/v$step"
}

snapshot .branches/work first
mkdir "$copies/.snapshots/first"
for step in {1..300}; do
    pick_version "$copies"/.branches/* && branch=$picked
    case $((RANDOM % 20)) in
    0) derive snapshot .snapshots ;;
    1) derive clone .branches ;;
    2)
        pick_version "$copies"/.[bs]*/*
        [[ $picked != */v* ]] || { stratafs delete "$picked" && rm -r "${copies:?}/$picked"; }
        ;;
    3)
        pick_version "$copies"/.snapshots/*
        stratafs rollback "$branch" "$picked"
        rm -r "${copies:?}/$branch" && cp -a "$copies/$picked" "$copies/$branch"
        compare "$branch"
        ;;
    *)
        pick {a,b,c,d}{,,/a,/b} && from=$picked
        pick {a,b,c,d}{,,/a,/b}
        arguments=($((RANDOM % 9)) "$from" "$picked" $((RANDOM * 4 + 1)))
        [[ $(edit "$branch" "${arguments[@]}") == "$(edit "$copies/$branch" "${arguments[@]}")" ]] ||
            echo "step $step: edit ${arguments[*]} in $branch had another outcome than in its copy"
        ;;
    esac
done

for step in "last" "after a remount"; do
    for version in "$copies"/.[bs]*/*; do compare "${version#"$copies"/}"; done
    remount
done
echo "every version was compared"
