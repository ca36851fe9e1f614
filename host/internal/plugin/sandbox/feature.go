package sandbox

import "fmt"

// A feature came after WebAssembly 2.0. Compilers have flags to leave each out.
type feature struct{ name, llvm, assemblyScript string }

var (
	tailCalls   = feature{"tail calls", "tail-call", "tail-calls"}
	relaxedSIMD = feature{"relaxed SIMD", "relaxed-simd", "relaxed-simd"}
	exceptions  = feature{"exception handling", "exception-handling", "exception-handling"}
	threads     = feature{"threads", "atomics", "threads"}
)

func (f feature) Error() string {
	return fmt.Sprintf("it uses %s, a feature that is not in WebAssembly 2.0; build it with clang's -mno-%s, Rust's -C target-feature=-%[2]s or AssemblyScript's --disable %s",
		f.name, f.llvm, f.assemblyScript)
}

func unknownInstruction(op byte) error {
	switch op {
	case 0x12, 0x13:
		return tailCalls
	case 0x06, 0x07, 0x08, 0x09, 0x0a, 0x18, 0x19, 0x1f:
		return exceptions
	case 0xfe:
		return threads
	}
	return fmt.Errorf("the instruction %#x is not in WebAssembly 2.0", op)
}
