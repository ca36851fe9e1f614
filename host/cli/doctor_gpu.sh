# The task of `hypha doctor` for GPUs. $0 is a Python, and the arguments are each
# device's vendor and id. A process sees only one MIG instance, so each device
# gets its own.
program='
import sys, torch
if not (torch.cuda.is_available() or torch.backends.mps.is_available()):
    sys.exit("PyTorch %s cannot open %s" % (torch.__version__, sys.argv[1]))
ones = torch.ones(8, 8, device="cuda" if torch.cuda.is_available() else "mps")
if (ones @ ones).sum().item() != 512:
    sys.exit("%s multiplied wrongly" % sys.argv[1])
print("PyTorch %s computed on %s" % (torch.__version__, sys.argv[1]))
'
status=0
for file in /dev/nvidiactl /dev/nvidia-uvm /dev/kfd /dev/dxg; do
	if [ -e "$file" ] && ! true 3<>"$file"; then
		echo "a task cannot open $file"
	fi
done
if ! "$0" -c 'import importlib.util as u, sys; sys.exit(not u.find_spec("torch"))' 2>/dev/null; then
	echo "a task ran, but found no PyTorch in $0 to open the devices with"
	exit
fi
while [ $# -gt 0 ]; do
	if [ "$1" = amd ]; then
		ROCR_VISIBLE_DEVICES=$2 HIP_VISIBLE_DEVICES=0 CUDA_VISIBLE_DEVICES=0 "$0" -c "$program" "$2" || status=1
	else
		CUDA_VISIBLE_DEVICES=$2 "$0" -c "$program" "$2" || status=1
	fi
	shift 2
done
exit $status
