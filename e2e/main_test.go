package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"
)

var binDir string

func TestMain(m *testing.M) {
	var err error
	if binDir, err = os.MkdirTemp("", "hypha-bin-"); err != nil {
		panic(err)
	}
	defer os.RemoveAll(binDir)
	m.Run()
}

var build = sync.OnceValue(func() error {
	if out, err := exec.Command("go", "build", "-o", filepath.Join(binDir, "hypha"), "..").CombinedOutput(); err != nil {
		return fmt.Errorf("%w\n%s", err, out)
	}
	return nil
})

// binary returns the path of hypha, built from this checkout.
func binary(t testing.TB) string {
	t.Helper()
	if err := build(); err != nil {
		t.Fatal(err)
	}
	return filepath.Join(binDir, "hypha")
}

// need skips a test whose tool is missing, except in CI, where that is a failure.
func need(t testing.TB, what string, present bool) {
	t.Helper()
	if !present && os.Getenv("CI") != "" {
		t.Fatalf("%s is missing", what)
	} else if !present {
		t.Skipf("%s is missing", what)
	}
}

func TestScripts(t *testing.T) { runScripts(t, "testdata/script") }

// runScripts runs the testscript files in dir, with hypha on the PATH, the
// checkout as $REPO, and the commands of script_test.go.
func runScripts(t *testing.T, dir string) {
	repo, err := filepath.Abs("..")
	if err != nil {
		t.Fatal(err)
	}
	names := []string{"GOCACHE", "GOMODCACHE", "GOPROXY", "GOSUMDB", "GOFLAGS", "GOTOOLCHAIN"}
	values, err := exec.Command("go", append([]string{"env"}, names...)...).Output()
	if err != nil {
		t.Fatal(err)
	}
	cache, _ := os.UserCacheDir()
	bin := filepath.Dir(binary(t))
	testscript.Run(t, testscript.Params{
		Dir: dir, RequireExplicitExec: true, Cmds: scriptCommands,
		// [missing:PATH] and [missing:PROGRAM] go before a skip. In CI they fail instead.
		Condition: func(condition string) (bool, error) {
			name, ok := strings.CutPrefix(condition, "missing:")
			if !ok {
				return false, fmt.Errorf("unknown condition %q", condition)
			}
			_, err := os.Stat(strings.ReplaceAll(name, "$CACHE", filepath.Join(cache, "hypha")))
			if !strings.Contains(name, "/") {
				_, err = exec.LookPath(name)
			}
			if err != nil && os.Getenv("CI") != "" {
				return false, err
			}
			return err != nil, nil
		},
		Setup: func(env *testscript.Env) error {
			for i, value := range strings.Split(strings.TrimSuffix(string(values), "\n"), "\n") {
				env.Setenv(names[i], value)
			}
			for _, name := range []string{"CI", "SSL_CERT_FILE", "SSL_CERT_DIR"} {
				env.Setenv(name, os.Getenv(name))
			}
			env.Setenv("PATH", bin+string(os.PathListSeparator)+env.Getenv("PATH"))
			env.Setenv("HOME", filepath.Join(env.WorkDir, "home"))
			env.Setenv("REPO", repo)
			env.Setenv("CACHE", filepath.Join(cache, "hypha"))
			env.Values[hostsKey{}] = map[string]*hostProcess{}
			return nil
		},
	})
}
