package build

import (
	"archive/zip"
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

// The SDK comes first, since it keeps what the others print out of the handshake.
const pythonEntry = "import runpy\n\nimport hypha_plugin\n\nrunpy.run_module(\"main\", run_name=\"__main__\")\n"

// packPython makes a zip application of a folder's Python files, since a host
// runs one file. That takes no Python.
func packPython(dir, out string) error {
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
	return os.WriteFile(out, program.Bytes(), 0o755)
}
