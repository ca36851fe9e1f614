package launcher

import (
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// confinement is the part of the file system that a task may use.
type confinement struct {
	Write   string
	Read    []string
	Granted []string
	Hide    []string
	GPU     bool
}

// visible returns paths that cover roots but nothing hidden. Landlock can only
// allow, so a folder with something hidden in it is replaced by its other
// entries, and cannot itself be listed.
func visible(roots, hidden []string) (paths []string) {
	hidden = resolve(hidden)
	var add func(path string)
	add = func(path string) {
		switch {
		case slices.ContainsFunc(hidden, func(h string) bool { return within(path, h) }):
		case slices.ContainsFunc(hidden, func(h string) bool { return within(h, path) }):
			entries, _ := os.ReadDir(path) // what we cannot list stays closed
			for _, entry := range entries {
				// A rule on a link would open its target, wherever that is.
				if entry.Type()&fs.ModeSymlink == 0 {
					add(filepath.Join(path, entry.Name()))
				}
			}
		default:
			paths = append(paths, path)
		}
	}
	for _, root := range resolve(roots) {
		add(root)
	}
	return paths
}

// resolve follows links. Of a path that does not exist yet, it follows those
// in the part that does.
func resolve(paths []string) []string {
	resolved := make([]string, len(paths))
	for i, path := range paths {
		path, _ = filepath.Abs(path)
		if target, err := filepath.EvalSymlinks(path); err == nil {
			path = target
		} else if dir := filepath.Dir(path); dir != path {
			path = filepath.Join(resolve([]string{dir})[0], filepath.Base(path))
		}
		resolved[i] = path
	}
	return resolved
}

// Contains reports whether path is dir or lies under it, wherever their links lead.
func Contains(dir, path string) bool {
	real := resolve([]string{path, dir})
	return within(real[0], real[1])
}

// within reports whether path is dir or lies under it. Both are clean.
func within(path, dir string) bool {
	return path == dir || strings.HasPrefix(path, strings.TrimSuffix(dir, "/")+"/")
}
