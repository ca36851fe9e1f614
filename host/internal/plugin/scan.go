package plugin

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"

	"github.com/hypha-host/hypha/host/internal/base/textfile"
	"github.com/hypha-host/hypha/host/internal/plugin/manifest"
	"github.com/hypha-host/hypha/sdk"
)

// outline is what can be told of a manifest without checking it.
type outline struct {
	Name, Runtime, File string
	Kind                Kind
}

var nameOrKind = regexp.MustCompile(`"(name|kind)"\s*:\s*"([^"]*)"`)

func outlineOf(data []byte) (o outline) {
	if json.Unmarshal(data, &o) == nil {
		return o
	}
	// Parse reports what is wrong. A stray comma should not hide what is broken.
	for _, found := range slices.Backward(nameOrKind.FindAllSubmatch(data, -1)) {
		if string(found[1]) == "name" {
			o.Name = string(found[2])
		} else {
			o.Kind = Kind(found[2])
		}
	}
	return o
}

func readOutline(dir string) outline {
	data, _ := textfile.Read(filepath.Join(dir, manifest.FileName), manifest.MaxSize)
	return outlineOf(data)
}

func peek(data []byte) key {
	o := outlineOf(data)
	return key{o.Kind, o.Name}
}

// scan returns a stamp for each plugin in the folder, which changes when its
// files do.
func (s *Set) scan() (map[string]string, error) {
	if s.cfg.Dir == "" {
		return nil, nil
	}
	entries, err := os.ReadDir(s.cfg.Dir)
	if err != nil {
		return nil, err
	}
	stamps := map[string]string{}
	for _, entry := range entries {
		name := entry.Name()
		path := filepath.Join(s.cfg.Dir, name)
		info, err := os.Stat(path)
		switch {
		case strings.HasPrefix(name, "."):
		case err == nil && info.IsDir():
			if _, err := os.Lstat(filepath.Join(path, manifest.FileName)); errors.Is(err, fs.ErrNotExist) {
				continue
			}
			o := readOutline(path)
			file := filepath.Join(path, manifest.FileOf(o.Runtime, o.File))
			if _, err := os.Lstat(file); errors.Is(err, fs.ErrNotExist) && s.isStock(key{o.Kind, o.Name}) {
				continue // the source of a stock plugin, not built
			}
			stamps[name] = stamp(filepath.Join(path, manifest.FileName)) + stamp(file)
		case strings.HasSuffix(name, ".wasm"), err != nil && entry.Type()&fs.ModeSymlink != 0:
			stamps[name] = stamp(path)
		}
	}
	return stamps, nil
}

func stamp(path string) string {
	info, err := os.Stat(path)
	if err != nil {
		return err.Error()
	}
	// Package stores give every file one date, so the inode counts too.
	return fmt.Sprintln(info.Size(), info.ModTime().UnixNano(), info.Mode(), info.Sys().(*syscall.Stat_t).Ino)
}

func (s *Set) isStock(k key) bool {
	return slices.ContainsFunc(s.cfg.Stock, func(p sdk.Plugin) bool { return peek(p.Manifest) == k })
}

func (s *Set) replaced(k key) bool {
	stamps, _ := s.scan() // loadFolder reports the error
	for name := range stamps {
		if o := readOutline(filepath.Join(s.cfg.Dir, name)); (key{o.Kind, o.Name}) == k || o.Name == "" && nameOfFile(name) == k.name {
			return true
		}
	}
	return false
}

var notInName = regexp.MustCompile(`[^a-z0-9_-]+`)

// nameOfFile makes a plugin's name of a file's, such as "Limit (1).wasm".
func nameOfFile(file string) string {
	name := strings.TrimSuffix(file, ".wasm")
	if manifest.ValidName(name) {
		return name
	}
	name = strings.Trim(notInName.ReplaceAllString(strings.ToLower(name), "-"), "-_")
	return cmp.Or(fmt.Sprintf("%.63s", name), "module")
}

// strays lists what looks meant as a plugin, but is not laid out as one.
func (s *Set) strays() (infos []Info) {
	entries, _ := os.ReadDir(s.cfg.Dir) // scan reports the error
	for _, entry := range entries {
		if why := whyStray(s.cfg.Dir, entry.Name()); why != "" {
			infos = append(infos, Info{Name: entry.Name(), Health: Ignored, Error: why, Rejections: []Rejection{}})
		}
	}
	return infos
}

func whyStray(dir, name string) string {
	const wrap = "a plugin is a folder with a " + manifest.FileName + ", as `hypha plugin new` makes, or a bare .wasm file"
	path := filepath.Join(dir, name)
	holds := func(pattern string) string {
		found, _ := fs.Glob(os.DirFS(path), pattern)
		return cmp.Or(found...)
	}
	switch info, err := os.Stat(path); {
	case err != nil || strings.HasPrefix(name, ".") || strings.HasSuffix(name, ".wasm"):
	case name == manifest.FileName:
		return fmt.Sprintf("%s is itself a plugin's folder; give --plugins a folder that holds it", dir)
	case !info.IsDir() && slices.Contains([]string{".zip", ".tar", ".gz", ".tgz"}, filepath.Ext(name)):
		return "it is an archive; unpack it"
	case !info.IsDir() && (info.Mode()&0o111 != 0 || slices.Contains([]string{".bin", ".py"}, filepath.Ext(name))):
		return "it is a bare program; " + wrap
	case !info.IsDir() || holds(manifest.FileName) != "":
	default:
		if nested := cmp.Or(holds("*/"+manifest.FileName), holds("*/*/"+manifest.FileName)); nested != "" {
			return fmt.Sprintf("the plugin is nested too deep; move %s into %s", filepath.Join(path, filepath.Dir(nested)), dir)
		} else if holds("*.wasm") != "" || holds("*.bin") != "" {
			return "it has no " + manifest.FileName + "; " + wrap
		}
	}
	return ""
}
