package e2e

import (
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

const module, internal = "github.com/hypha-host/hypha/", "host/internal/"

// layers are the folders of host/internal, from the top down.
var layers = []string{"ui", "jobs", "scheduler", "worker", "data", "plugin", "core", "base"}

// builtOn lists the stock executors that wrap others.
var builtOn = map[string][]string{"gpu": {"executors/process"}, "python": {"executors/gpu", "executors/process"}}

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
		strings.Split(pkg, "/")[1] != strings.Split(ours+"/", "/")[1] && !slices.Contains(builtOn[strings.Split(pkg, "/")[1]], ours):
		return "stock executors reach us only through the SDK"
	case under(pkg, "host") && own && (under(ours, "plugins") || under(ours, "executors")):
		return "the host knows no plugin"
	case under(pkg, "host/dht") && own && !under(ours, "host/dht"):
		return "the DHT is usable alone"
	}
	switch {
	case own && layer(pkg) > layer(ours) && layer(ours) >= 0:
		return "a layer imports only those below it"
	case own && jobKind(pkg) != "" && jobKind(ours) != "" && jobKind(pkg) != jobKind(ours):
		return "one kind of job knows no other"
	case own && layer(pkg) >= layer(internal+"scheduler") && under(ours, "sdk/diloco"):
		return "only the jobs know of training"
	case own && under(pkg, internal+"base") && !under(ours, internal+"base"):
		return "the base knows nothing of Hypha"
	}
	for _, core := range []string{"core/lease", "core/auction", "jobs/train/ledger", "jobs/train/round"} {
		if pkg == internal+core && (strings.Contains(dep, "libp2p") || strings.Contains(dep, "bbolt")) {
			return "a state machine does no I/O"
		}
	}
	return ""
}

// layer returns a package's depth, or -1 if it is outside host/internal.
func layer(pkg string) int {
	return slices.IndexFunc(layers, func(name string) bool { return strings.HasPrefix(pkg+"/", internal+name+"/") })
}

func jobKind(pkg string) string {
	for _, kind := range []string{"train", "command", "batch", "serve"} {
		if strings.HasPrefix(pkg+"/", internal+"jobs/"+kind+"/") {
			return kind
		}
	}
	return ""
}

func TestEveryInternalFolderIsALayer(t *testing.T) {
	entries, err := os.ReadDir("../" + internal)
	require.NoError(t, err)
	for _, e := range entries {
		require.Contains(t, layers, e.Name())
	}
}

// The crew and the course use the messages of package control, so only their
// own source can be held to this.
func TestAStateMachineHasNoClockNoGoroutineAndNoIO(t *testing.T) {
	impure := regexp.MustCompile(`time\.(Now|Since|Until|After|Sleep|New)\w*\(|\bgo (func|\w+[.(]\w)|"(os|net|sync|context|io|math/rand/v2)"|\.(Call|Notify)\(`)
	for _, core := range []string{"core/lease", "core/auction", "scheduler/crew", "scheduler/queue", "jobs/train/round", "jobs/train/course"} {
		files, _ := filepath.Glob("../" + internal + core + "/*.go")
		require.NotEmpty(t, files, core)
		for _, file := range slices.DeleteFunc(files, func(f string) bool { return strings.HasSuffix(f, "_test.go") }) {
			source, err := os.ReadFile(file)
			require.NoError(t, err)
			require.Empty(t, string(impure.Find(source)), file)
		}
	}
}

// An import is not the only way to know of something: a role's name or a message is another.
func TestOnlyTheJobsSpeakOfTraining(t *testing.T) {
	training := regexp.MustCompile(`.*(\btrain|Train|[aA]ggregat|[sS]tripe|[eE]pochs).*`)
	for _, folder := range []string{"core", "scheduler", "worker"} {
		require.NoError(t, filepath.WalkDir("../"+internal+folder, func(file string, _ fs.DirEntry, err error) error {
			if err != nil || !strings.HasSuffix(file, ".go") || strings.HasSuffix(file, "_test.go") {
				return err
			}
			source, err := os.ReadFile(file)
			require.Empty(t, string(training.Find(source)), file)
			return err
		}))
	}
}

func TestImportsFollowTheArrows(t *testing.T) {
	out, err := exec.Command("go", "list", "-f", `{{.ImportPath}} {{join .Deps " "}}`, module+"...").Output()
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
		{internal + "scheduler/crew", module + internal + "jobs/train/round"},
		{internal + "core/rpc", module + internal + "plugin"},
		{internal + "worker", module + "sdk/diloco"},
		{internal + "jobs/batch", module + internal + "jobs/train/round"},
		{internal + "base/wait", module + "sdk"},
		{"host/internal/jobs/train/round", "go.etcd.io/bbolt"},
	} {
		if forbidden(c[0], c[1]) == "" {
			t.Errorf("%s may import %s", c[0], c[1])
		}
	}
}
