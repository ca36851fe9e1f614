// Package scaffold writes the folder of a new plugin.
package scaffold

import (
	"bytes"
	"cmp"
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"text/template"

	"github.com/hypha-host/hypha/host/internal/plugin/manifest"
	"github.com/hypha-host/hypha/sdk"
)

//go:generate go test -run TestRequirements -update

// CasesFile holds a new plugin's cases for `hypha plugin test --input`.
const CasesFile = "cases.json"

//go:embed templates
var templates embed.FS

//go:embed sdks/python/*/*.py sdks/rust/*/Cargo.toml sdks/rust/*/src
var sdks embed.FS

// A language is one that plugins can be written in.
type language struct {
	main     string   // the file with the rule
	runtimes []string // the default first
	// sdk is the plugin's own copy of the SDK, which is not published.
	sdk    string
	others map[string]string // templates, by file
}

var languages = map[string]language{
	"go": {"main.go", []string{manifest.Process, manifest.WASM}, "hypha-sdk", map[string]string{
		"main_test.go": "test.tmpl", "go.mod": "plugin.mod.tmpl", "go.sum": "go.sum.tmpl", "hypha-sdk/go.mod": "sdk.mod.tmpl",
	}},
	"python": {"main.py", []string{manifest.Process}, "hypha_plugin", nil},
	"rust":   {"src/lib.rs", []string{manifest.WASM}, "hypha-sdk", map[string]string{"Cargo.toml": "cargo.tmpl"}},
}

// A Plugin is one to make.
type Plugin struct {
	Dir      string        `json:"dir"`
	Kind     manifest.Kind `json:"kind"`
	Language string        `json:"language"` // default: go
	Runtime  string        `json:"runtime"`  // default: the language's

	// New fills in these.
	Name string `json:"name"`
	Main string `json:"main"` // the file with the rule
	SDK  string `json:"-"`
}

// ErrUsage marks a kind, name, language or runtime that a plugin cannot have.
var ErrUsage = errors.New("cannot make this plugin")

// New makes p.Dir, which must not exist, a working plugin named after it.
func New(p Plugin) (Plugin, error) {
	p.Name, p.Language = filepath.Base(p.Dir), cmp.Or(p.Language, "go")
	l, known := languages[p.Language]
	if !known {
		return p, fmt.Errorf("%w: the language %q is not go, python or rust", ErrUsage, p.Language)
	}
	p.Runtime, p.Main, p.SDK = cmp.Or(p.Runtime, l.runtimes[0]), filepath.Join(p.Dir, l.main), l.sdk
	files, err := render(p, l)
	if err != nil {
		return p, err
	}
	if err := addSDK(files, p); err != nil {
		return p, err
	}
	return p, write(p.Dir, files)
}

func write(dir string, files map[string][]byte) error {
	if err := os.MkdirAll(filepath.Dir(filepath.Clean(dir)), 0o755); err != nil {
		return err
	}
	if err := os.Mkdir(dir, 0o755); errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s already exists; choose another name, or remove it", dir)
	} else if err != nil {
		return err
	}
	for name, content := range files {
		path := filepath.Join(dir, name)
		if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, content, 0o644)); err != nil {
			return errors.Join(err, os.RemoveAll(dir))
		}
	}
	return nil
}

func render(p Plugin, l language) (map[string][]byte, error) {
	all, err := template.ParseFS(templates, "templates/*")
	if err != nil {
		return nil, err
	}
	main, cases := string(p.Kind)+filepath.Ext(l.main)+".tmpl", string(p.Kind)+".json.tmpl"
	switch {
	case all.Lookup(string(p.Kind)+".go.tmpl") == nil:
		return nil, fmt.Errorf("%w: the kind %q is not strategy, arbiter, validator or executor", ErrUsage, p.Kind)
	case all.Lookup(main) == nil:
		return nil, fmt.Errorf("%w: there is no %s in %s; use --language go", ErrUsage, p.Kind, p.Language)
	case !slices.Contains(l.runtimes, p.Runtime):
		return nil, fmt.Errorf("%w: the runtime %q is not %s, which a plugin in %s needs", ErrUsage, p.Runtime, strings.Join(l.runtimes, " or "), p.Language)
	case !manifest.ValidName(p.Name):
		return nil, fmt.Errorf("%w: the name %q must be up to 63 lower-case letters, digits, - and _, beginning with a letter or digit", ErrUsage, p.Name)
	}
	sources := map[string]string{l.main: main, manifest.FileName: "manifest.tmpl", ".gitignore": "gitignore.tmpl"}
	if maps.Copy(sources, l.others); all.Lookup(cases) != nil {
		sources[CasesFile] = cases
	}
	files := map[string][]byte{}
	for file, source := range sources {
		var text bytes.Buffer
		if err := all.ExecuteTemplate(&text, source, p); err != nil {
			return nil, err
		}
		files[file] = text.Bytes()
	}
	return files, nil
}

func addSDK(files map[string][]byte, p Plugin) error {
	files[p.SDK+"/plugin.schema.json"] = manifest.Schema
	source, into := sdk.Source(), p.SDK+"/sdk/"
	if p.Language != "go" {
		source, _ = fs.Sub(sdks, "sdks/"+p.Language) // the path is valid
		into = ""
	}
	return fs.WalkDir(source, ".", func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
		case entry.Name() == "testdata":
			return fs.SkipDir
		case !entry.IsDir() && !strings.HasSuffix(path, "_test.go"):
			files[into+path], err = fs.ReadFile(source, path)
		}
		return err
	})
}
