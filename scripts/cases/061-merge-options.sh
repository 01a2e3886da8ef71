# The options of `merge` on real programs, and the command that a conflict comes with.
# groups: auto versions
# user: nobody

# outcome COMMAND...: its output and its status.
outcome() { { "$@" 2>&1 && echo "status 0" || echo "status $?"; } | sed "s|$MNT|MNT|g"; }

echo "make builds from the merged source"
printf 'out: in\n\t@cp in out\n' >Makefile
echo old >in
clone . edit
echo new >.branches/edit/in
make -s
stratafs merge edit
make -s
cat out

echo "a database and its log are not mixed"
sqlite3 app.db 'pragma journal_mode=wal; create table t(x); insert into t values (1)' >/dev/null
clone . crashed
python3 -c 'import os, sqlite3, sys
database = sqlite3.connect(sys.argv[1], isolation_level=None)
database.execute("insert into t values (20)")
os._exit(0)' .branches/crashed/app.db
sqlite3 app.db 'insert into t values (300)'
outcome stratafs merge crashed
stratafs merge crashed --prefer source >/dev/null
sqlite3 app.db 'select sum(x) from t; pragma integrity_check'

echo "the advice settles the conflicts"
odd=$'it\'s *\n\xff'
seq 5 | tee text "a b" >"$odd"
clone . idea
sed -i 1s/$/s/ .branches/idea/{text,"a b","$odd"}
sed -i 5s/$/t/ text
sed -i 1s/$/t/ "a b" "$odd"
outcome stratafs merge idea -n
outcome stratafs merge idea --auto --json -n
clone . marked
outcome stratafs merge idea marked --auto --markers
cat ".branches/marked/a b"
advice=$(stratafs merge idea 2>&1 | sed -n 's/.*or run: //p' || true)
eval "$advice"
head -qn 1 "a b" "$odd"
xargs <text

echo "bad options"
refused "--prefer both" stratafs merge idea --prefer both | head -n 1
refused "an empty pattern" stratafs merge idea --exclude '' | head -n 1
