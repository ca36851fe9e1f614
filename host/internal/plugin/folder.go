package plugin

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/hypha-host/hypha/host/internal/base/printable"
	"github.com/hypha-host/hypha/host/internal/base/textfile"
	"github.com/hypha-host/hypha/host/internal/plugin/manifest"
	"github.com/hypha-host/hypha/sdk"
)

// scanEvery is how often the folder is read. A change is acted on once two
// scans agree, so that a copy in progress is rarely tried. Scanning, unlike
// change events, also sees through links and network file systems.
const scanEvery = 300 * time.Millisecond

// A source is one entry of the plugin folder.
type source struct {
	stamp   string // of the files last tried
	key     key    // as far as it is known
	runtime string
	plugin  *plugin // the last version that loaded
	err     error   // why the last try failed
}

// outline is what can be told of a manifest without checking it.
type outline struct {
	Name, Runtime, File string
	Kind                Kind
}

func outlineOf(data []byte) (o outline) {
	_ = json.Unmarshal(data, &o) // Parse reports what is wrong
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

func (s *Set) replacedAtStart(k key) bool {
	stamps, _ := s.scan() // loadFolder reports the error
	for name := range stamps {
		if o := readOutline(filepath.Join(s.cfg.Dir, name)); (key{o.Kind, o.Name}) == k || name == k.name+".wasm" {
			return true
		}
	}
	return false
}

func (s *Set) loadFolder(ctx context.Context) error {
	if s.cfg.Dir == "" {
		return nil
	}
	stamps, err := s.scan()
	if err != nil {
		return fmt.Errorf("reading the plugin folder: %w", err)
	}
	for _, name := range slices.Sorted(maps.Keys(stamps)) {
		src := s.try(ctx, name, stamps[name])
		_, settings := errors.AsType[settingsError](src.err)
		switch kind := src.key.kind; {
		case src.err == nil:
		case settings:
			return src.err
		case kind == Strategy || kind == Arbiter || kind == Executor:
			s.cfg.Logger.Error("plugin not loaded", "error", src.err)
		default:
			return fmt.Errorf("%w\nA host does not start without what may be one of its validators. Fix or remove %s", src.err, filepath.Join(s.cfg.Dir, name))
		}
	}
	return ctx.Err()
}

func (s *Set) watch() {
	var before map[string]string
	for ticks := time.Tick(scanEvery); ; {
		select {
		case <-s.ctx.Done():
			return
		case <-ticks:
		}
		now, err := s.scan()
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			continue // a folder that cannot be read has not been emptied
		}
		s.reconcile(before, now)
		before = now
	}
}

// reconcile acts on the changes that two scans agree on. Additions come first,
// so that renaming a validator's folder leaves no gap.
func (s *Set) reconcile(before, now map[string]string) {
	var gone []string
	for name := range s.sources {
		if before[name] == "" && now[name] == "" {
			gone = append(gone, name)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(now)) {
		src := s.sources[name]
		twin := src != nil && errors.Is(src.err, errTwin) && len(gone) > 0
		if now[name] != before[name] || src != nil && src.stamp == now[name] && !twin {
			continue
		}
		switch src = s.try(s.ctx, name, now[name], gone...); {
		case s.ctx.Err() != nil:
			return
		case src.err == nil:
			s.cfg.Logger.Info("plugin loaded", "name", src.key.name, "kind", src.key.kind)
		case src.plugin != nil:
			s.cfg.Logger.Error("plugin not replaced; the old version still serves", "error", src.err)
		default:
			s.cfg.Logger.Error("plugin not loaded", "error", src.err)
		}
	}
	for _, name := range gone {
		s.cfg.Logger.Info("plugin removed", "name", s.sources[name].key.name, "kind", s.sources[name].key.kind)
		s.install(name, nil)
	}
}

var errTwin = errors.New("has the same kind and name; remove one of them")

// try loads one entry of the folder. If that fails, its last version stays.
// The entries that are leaving do not count as its twins.
func (s *Set) try(ctx context.Context, name, stamp string, leaving ...string) *source {
	path := filepath.Join(s.cfg.Dir, name)
	src := &source{stamp: stamp, key: key{name: strings.TrimSuffix(name, ".wasm")}, runtime: manifest.WASM}
	if o := readOutline(path); o.Name != "" {
		src.key, src.runtime = key{Kind(printable.Brief(string(o.Kind))), printable.Brief(o.Name)}, printable.Brief(o.Runtime)
	}
	p, err := s.open(ctx, path)
	if err == nil {
		src.key = p.key
		for other, o := range s.sources {
			if other != name && o.plugin != nil && o.plugin.key == p.key && !slices.Contains(leaving, other) {
				err = fmt.Errorf("%s %w", filepath.Join(s.cfg.Dir, other), errTwin)
			}
		}
		if err != nil {
			p.close()
		}
	}
	if err == nil {
		s.adopt(ctx, p)
		src.plugin = p
	} else {
		src.err = fmt.Errorf("plugin %q in %s: %w", src.key.name, path, err)
		if old := s.sources[name]; old != nil {
			src.plugin = old.plugin
		}
	}
	s.install(name, src)
	return src
}

// install puts src, or nothing, in an entry's place. Only the goroutine that
// loads plugins changes s.sources, so it reads them without the lock.
func (s *Set) install(name string, src *source) {
	old := s.sources[name]
	s.mu.Lock()
	if s.sources[name] = src; src == nil {
		delete(s.sources, name)
	}
	s.mu.Unlock()
	s.publish()
	if old != nil && old.plugin != nil && (src == nil || src.plugin != old.plugin) {
		old.plugin.release()
	}
}
