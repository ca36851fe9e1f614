// Package tree reads a folder as it should arrive elsewhere, and packs it for the way.
package tree

import (
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
)

// An Entry is a file or a folder.
type Entry struct {
	Name   string // where it is to go, with slashes
	Path   string // where it lies, without links
	Linked bool   // a link led to it, or to a folder above it
	Info   fs.FileInfo
}

// A Walker visits files and folders, and takes a link for what it points to.
type Walker struct {
	// Refuse says why a link to that place is not followed, or returns "".
	Refuse func(target string) string
	// Skip, unless it is nil, leaves out what it is true for, in silence.
	Skip func(Entry) bool
	// Pass is told of all else that is left out. why completes "it ...".
	Pass  func(name, why string)
	Visit func(Entry) error
}

// Within reports whether place is dir, or lies below it.
func Within(dir, place string) bool {
	rel, err := filepath.Rel(dir, place)
	return err == nil && filepath.IsLocal(rel)
}

// Walk visits what is at source under a name, and then all that is in it, each
// folder before its content. source itself may be a link to anywhere.
func (w Walker) Walk(source, name string) error {
	place, err := filepath.EvalSymlinks(source)
	if err != nil {
		return err
	}
	info, err := os.Stat(place)
	if err != nil {
		return err
	}
	return w.walk(Entry{Name: name, Path: place, Info: info}, nil)
}

func (w Walker) walk(e Entry, above []string) error {
	if err := w.Visit(e); err != nil || !e.Info.IsDir() {
		return err
	}
	above = append(above, e.Path)
	list, err := os.ReadDir(e.Path)
	if err != nil {
		return err
	}
	for _, d := range list {
		inner := Entry{Name: path.Join(e.Name, d.Name()), Path: filepath.Join(e.Path, d.Name()), Linked: e.Linked}
		if inner.Info, err = d.Info(); err != nil {
			return err
		}
		why := ""
		if d.Type() == fs.ModeSymlink {
			why = w.follow(&inner, above)
		}
		switch {
		case w.Skip != nil && w.Skip(inner):
		case why != "":
			w.Pass(inner.Name, why)
		case !inner.Info.IsDir() && !inner.Info.Mode().IsRegular():
			w.Pass(inner.Name, "is not a regular file")
		default:
			if err := w.walk(inner, above); err != nil {
				return err
			}
		}
	}
	return nil
}

// follow makes e what its link points to, or says why not.
func (w Walker) follow(e *Entry, above []string) string {
	target, err := filepath.EvalSymlinks(e.Path)
	if err != nil {
		return "is a link that leads nowhere"
	}
	if why := w.Refuse(target); why != "" {
		return why
	}
	info, err := os.Stat(target)
	if err != nil {
		return "is a link that leads nowhere"
	}
	if slices.ContainsFunc(above, func(dir string) bool { return Within(target, dir) }) {
		return "is a link to a folder that holds it"
	}
	e.Path, e.Info, e.Linked = target, info, true
	return ""
}
