package build

import (
	"archive/zip"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

// The SDK comes first, since it keeps what the others print out of the handshake.
const pythonEntry = "import runpy\n\nimport hypha_plugin\n\nrunpy.run_module(\"main\", run_name=\"__main__\")\n"

const checkSyntax = `import sys
sys.tracebacklimit = 0
for path in sys.argv[1:]:
    compile(open(path, "rb").read(), path, "exec")`

// packPython makes a zip application of a folder's Python files, since a host
// runs one file. That takes no Python, but where there is one it checks the syntax.
func packPython(ctx context.Context, dir, out string, diagnostics io.Writer) error {
	var sources []string
	program := bytes.NewBufferString("#!/usr/bin/env python3\n")
	archive := zip.NewWriter(program)
	archive.SetOffset(int64(program.Len()))
	add := func(name string, content []byte) error {
		w, err := archive.Create(name)
		if err == nil {
			_, err = w.Write(content)
		}
		return err
	}
	root := os.DirFS(dir)
	err := fs.WalkDir(root, ".", func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil || path == ".":
			return err
		case entry.IsDir():
			if _, err := fs.Stat(root, path+"/pyvenv.cfg"); err == nil || strings.HasPrefix(entry.Name(), ".") {
				return fs.SkipDir
			}
		case filepath.Ext(path) == ".py":
			sources = append(sources, path)
			content, err := fs.ReadFile(root, path)
			return errors.Join(err, add(path, content))
		}
		return nil
	})
	entry := pythonEntry
	if _, missing := fs.Stat(root, "hypha_plugin"); missing != nil {
		entry = strings.Replace(entry, "import hypha_plugin\n", "", 1)
	}
	if err := errors.Join(err, add("__main__.py", []byte(entry)), archive.Close()); err != nil {
		return err
	}
	check := exec.CommandContext(ctx, "python3", append([]string{"-I", "-c", checkSyntax}, sources...)...)
	check.Dir, check.Stderr = dir, diagnostics
	if err := check.Run(); err != nil && !errors.Is(err, exec.ErrNotFound) {
		return fmt.Errorf("python3 cannot compile the source in %s: %w", dir, err)
	}
	return os.WriteFile(out, program.Bytes(), 0o755)
}
