package main

import (
	"os/exec"
	"strings"
	"testing"
)

const module = "github.com/hypha-host/hypha/"

// forbidden says why pkg may not depend on dep, or returns "".
func forbidden(pkg, dep string) string {
	under := func(path, root string) bool { return path == root || strings.HasPrefix(path, root+"/") }
	ours, own := strings.CutPrefix(dep, module)
	switch {
	case under(pkg, "sdk") && own && !under(ours, "sdk"):
		return "the SDK imports nothing else of ours"
	case under(pkg, "sdk") && (strings.Contains(dep, "libp2p") || strings.Contains(dep, "wazero")):
		return "the SDK must stay light"
	case under(pkg, "plugins") && own && !under(ours, "sdk") && !under(ours, "plugins/internal") && !under(pkg, ours):
		return "stock plugins reach us only through the SDK"
	case under(pkg, "executors") && own && !under(ours, "sdk") && !under(ours, "executors/internal") &&
		strings.Split(pkg, "/")[1] != strings.Split(ours+"/", "/")[1] && (!under(pkg, "executors/gpu") || ours != "executors/process"):
		return "stock executors reach us only through the SDK"
	case under(pkg, "host") && own && (under(ours, "plugins") || under(ours, "executors")):
		return "the host knows no plugin"
	case under(pkg, "host/dht") && own && !under(ours, "host/dht"):
		return "the DHT is usable alone"
	}
	for _, core := range []string{"lease", "auction", "ledger", "round"} {
		if pkg == "host/internal/"+core && (strings.Contains(dep, "libp2p") || strings.Contains(dep, "bbolt")) {
			return "a state machine does no I/O"
		}
	}
	return ""
}

func TestImportsFollowTheArrows(t *testing.T) {
	out, err := exec.Command("go", "list", "-f", `{{.ImportPath}} {{join .Deps " "}}`, "./...").Output()
	if err != nil {
		t.Fatal(err)
	}
	checked := 0
	for line := range strings.Lines(string(out)) {
		fields := strings.Fields(line)
		for _, dep := range fields[1:] {
			checked++
			if why := forbidden(strings.TrimPrefix(fields[0], module), dep); why != "" {
				t.Errorf("%s depends on %s: %s", fields[0], dep, why)
			}
		}
	}
	if checked == 0 {
		t.Fatal("found no imports")
	}
}

func TestEachImportRuleCanFail(t *testing.T) {
	for _, c := range [][2]string{
		{"sdk/bridge", module + "host"},
		{"sdk", "github.com/tetratelabs/wazero"},
		{"plugins/profit", module + "host/dht"},
		{"executors/mlp", module + "executors/process"},
		{"host/cli", module + "executors/mlp"},
		{"host/dht", module + "sdk"},
		{"host/internal/round", "go.etcd.io/bbolt"},
	} {
		if forbidden(c[0], c[1]) == "" {
			t.Errorf("%s may import %s", c[0], c[1])
		}
	}
}
