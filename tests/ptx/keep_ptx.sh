# Runs an nvcc command that ends in its object's name. OBJECT.ptx and OBJECT.log, ptxas's report, stay.
for object; do :; done
scratch=$(mktemp -d)
"$@" -Xptxas=-v --keep --keep-dir "$scratch" 2>"$object.log" && mv "$scratch"/*.ptx "$object.ptx"
status=$?
rm -r "$scratch"
[ $status = 0 ] || cat "$object.log"
exit $status
