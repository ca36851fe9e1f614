package python

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pelletier/go-toml/v2"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/unicode"

	"github.com/hypha-host/hypha/sdk"
)

func read(t *testing.T, settings string, files map[string]string) (*recipe, error) {
	t.Setenv("PATH", "") // so that no interpreter is found
	work := t.TempDir()
	for name, text := range files {
		require.NoError(t, os.MkdirAll(filepath.Join(work, filepath.Dir(name)), 0o700))
		require.NoError(t, os.WriteFile(filepath.Join(work, name), []byte(text), 0o600))
	}
	return readRecipe(t.Context(), sdk.Task{WorkDir: work, Settings: json.RawMessage(settings)}, "train.py")
}

func TestRecipeIsTheSameHoweverItsFilesWereSaved(t *testing.T) {
	crlf := func(s string) string { return strings.ReplaceAll(s, "\n", "\r\n") }
	for name, save := range map[string]func(string) string{
		"plain":        func(s string) string { return s },
		"BOM and CRLF": func(s string) string { return "\ufeff" + crlf(s) },
		"UTF-16": func(s string) string {
			s, _ = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(crlf(s))
			return s
		},
	} {
		got, err := read(t, `{"requirements": "needs\\all.txt"}`, map[string]string{
			"train.py": save("# /// script\n# requires-python = '<3.14'\n#\n# dependencies = ['rich', 'Hypha-Bridge[torch] >= 0.1']\n" +
				"# [tool.uv.sources]\n# hypha_bridge = { path = '..' }\n# ///\nprint(1)\n"),
			"needs/all.txt":  save("# a comment\npeft\n-r more.txt\nhypha.bridge @ https://example.org/x.whl\n"),
			"needs/more.txt": save("hypha-bridge-extras\n-r all.txt\n-c pins.txt"),
			"needs/pins.txt": save("peft<9\n"),
		})
		require.NoError(t, err, name)
		require.Equal(t, &recipe{
			Python: ">=3.10,<3.14", UV: map[string]any{"sources": map[string]any{}},
			Dependencies: []string{"blake3>=0.4", "numpy>=1.24", "rich", "torch>=2.4"},
			Requirements: "peft\nhypha-bridge-extras\nblake3>=0.4\nnumpy>=1.24", Constraints: "peft<9\n",
		}, got, name)
	}
}

func TestBadRequirementsAreNamed(t *testing.T) {
	for _, c := range []struct{ settings, script, want string }{
		{`{"requirements": "torch"}`, "", `packages go in a list, such as ["torch"]`},
		{`{"requirements": [1]}`, "", "must be a list"},
		{`{"requirements": ["hypha_bridge[all]"]}`, "", `no extra "all"`},
		{`{"requirements": "includes.txt"}`, "", "includes absent.txt, which was not sent"},
		{`{}`, "# /// script\n# dependencies = []\n", "the header of train.py: it does not end"},
		{`{}`, "# /// script\n# dependencies = [torch]\n# ///\n", "the header of train.py: toml"},
	} {
		_, err := read(t, c.settings, map[string]string{"train.py": c.script, "includes.txt": "-r absent.txt"})
		require.ErrorContains(t, err, c.want)
	}
}

func TestExtrasAreThoseOfThePackage(t *testing.T) {
	text, err := os.ReadFile("../../sdk/python/pyproject.toml")
	require.NoError(t, err)
	var file struct {
		Project struct {
			Python       string `toml:"requires-python"`
			Dependencies []string
			Extras       map[string][]string `toml:"optional-dependencies"`
		}
	}
	require.NoError(t, toml.Unmarshal(text, &file))
	file.Project.Extras[""] = file.Project.Dependencies
	require.Equal(t, file.Project.Extras, extras)
	require.Equal(t, oldestPython, file.Project.Python)
}
