# The recipe for a Python and Node project works, and two branches that are in use at once stay apart.
# groups: auto manual
# user: nobody

# shellcheck source=lib/manual.sh
source "$LIB/manual.sh"
export PIP_NO_INDEX=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_NO_COMPILE=0 npm_config_offline=true npm_config_audit=false

# package VERSION: makes that release of a library, for Python and for Node.
package() (
    mkdir -p "$WORK/build-$1"/{package,"mylib-$1.dist-info"} "$HOME/packages"
    cd "$WORK/build-$1" || exit
    echo "version = '$1'" >mylib.py
    printf '%s\n' 'Metadata-Version: 2.1' 'Name: mylib' "Version: $1" >"mylib-$1.dist-info/METADATA"
    printf '%s\n' 'Wheel-Version: 1.0' 'Root-Is-Purelib: true' >"mylib-$1.dist-info/WHEEL"
    echo mylib.py,, >"mylib-$1.dist-info/RECORD"
    python3 -m zipfile -c "$HOME/packages/mylib-$1-py3-none-any.whl" mylib.py "mylib-$1.dist-info"
    echo "{\"name\": \"mylib\", \"version\": \"$1.0\"}" >package/package.json
    echo "exports.version = '$1'" >package/index.js
    tar czf "$HOME/packages/mylib-$1.tgz" package
)

package 1.0
package 2.0
mkdir -p "$HOME/app/src"
cd "$HOME/app" || exit
echo '{"name": "app"}' >package.json
echo 'name = "original"' >src/app.py
cat >check <<'END'
#!/bin/sh -e
.venv/bin/python -c 'import mylib; print("Python has mylib", mylib.version)'
node -e 'console.log("Node has mylib", require("mylib").version)'
END
chmod +x check
cd /

follow "the recipe" < <(section recipes.md Python)

# An editable install records the absolute path of the source, as here.
cd "$HOME/app" || exit
echo "$PWD/src" >"$(echo .venv/lib/*/site-packages)/app.pth"
for branch in one two; do
    clone "$branch"
    # Each waits until the other has made its change.
    stratafs run "$branch" -- sh -ec "
        echo 'name = \"$branch\"' >src/app.py
        touch ../ready-$branch
        until [ -e ../ready-one ] && [ -e ../ready-two ]; do sleep 0.1; done
        .venv/bin/python -c 'import app; print(\"$branch imports the code of\", app.name)'" >"../$branch.log" &
done
wait
cat ../one.log ../two.log
.venv/bin/python -c 'import app; print("main imports the code of", app.name)'
holds "Node in a branch does not find the modules of main" \
    stratafs try -- sh -c 'rm -r node_modules; ! node -e "require(\"mylib\")" 2>/dev/null'
holds "main still has them" test -e node_modules/mylib/index.js
cd /
stratafs umount "$HOME/app"
