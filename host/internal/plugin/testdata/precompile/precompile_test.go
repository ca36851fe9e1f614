// Package precompile puts the module in its first argument into the cache in
// its second. It is a test because wazero keeps apart what tests compile.
package precompile

import (
	"flag"
	"os"
	"testing"

	"github.com/hypha-host/hypha/host/internal/plugin/sandbox"
)

func TestModuleCompiles(t *testing.T) {
	module, err := os.ReadFile(flag.Arg(0))
	if err != nil {
		t.Fatal(err)
	}
	code, err := sandbox.Parse(module)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := code.Compile(t.Context(), sandbox.Config{Memory: 128 << 20, CacheDir: flag.Arg(1)}); err != nil {
		t.Fatal(err)
	}
}
