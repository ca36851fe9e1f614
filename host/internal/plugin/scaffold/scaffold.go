// Package scaffold writes the folder of a new plugin.
package scaffold

import (
	"bytes"
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"text/template"

	"github.com/hypha-host/hypha/host/internal/plugin/manifest"
	"github.com/hypha-host/hypha/sdk"
)

//go:generate go test -run TestRequirements -update

// sdkDir is the plugin's copy of the SDK, whose module is not published.
const sdkDir = "hypha-sdk"

//go:embed templates
var templates embed.FS

// ErrUsage marks a kind, name or runtime that a plugin cannot have.
var ErrUsage = errors.New("cannot make this plugin")

// New makes dir, which must not exist, a working plugin named after it.
func New(dir string, kind manifest.Kind, runtime string) error {
	files, err := render(filepath.Base(dir), kind, runtime)
	if err != nil {
		return err
	}
	if err := addSDK(files); err != nil {
		return err
	}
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

func render(name string, kind manifest.Kind, runtime string) (map[string][]byte, error) {
	all, err := template.ParseFS(templates, "templates/*")
	if err != nil {
		return nil, err
	}
	main := string(kind) + ".go.tmpl"
	switch {
	case all.Lookup(main) == nil:
		return nil, fmt.Errorf("%w: the kind %q is not strategy, arbiter, validator or executor", ErrUsage, kind)
	case runtime != manifest.Process && runtime != manifest.WASM:
		return nil, fmt.Errorf("%w: the runtime %q is not process or wasm", ErrUsage, runtime)
	case !manifest.ValidName(name):
		return nil, fmt.Errorf("%w: the name %q must be up to 63 lower-case letters, digits, - and _, beginning with a letter or digit", ErrUsage, name)
	}
	data := map[string]string{"Name": name, "Kind": string(kind), "Runtime": runtime, "SDK": sdkDir}
	files := map[string][]byte{}
	for file, source := range map[string]string{
		"main.go": main, "main_test.go": "test.tmpl", manifest.FileName: "manifest.tmpl", ".gitignore": "gitignore.tmpl",
		"go.mod": "plugin.mod.tmpl", "go.sum": "go.sum.tmpl", sdkDir + "/go.mod": "sdk.mod.tmpl",
	} {
		var text bytes.Buffer
		if err := all.ExecuteTemplate(&text, source, data); err != nil {
			return nil, err
		}
		files[file] = text.Bytes()
	}
	return files, nil
}

func addSDK(files map[string][]byte) error {
	files[sdkDir+"/plugin.schema.json"] = manifest.Schema
	return fs.WalkDir(sdk.Source(), ".", func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
		case entry.Name() == "testdata":
			return fs.SkipDir
		case !entry.IsDir() && !strings.HasSuffix(path, "_test.go"):
			files[sdkDir+"/sdk/"+path], err = fs.ReadFile(sdk.Source(), path)
		}
		return err
	})
}
