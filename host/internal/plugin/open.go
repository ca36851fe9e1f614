package plugin

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/dustin/go-humanize"

	"github.com/hypha-host/hypha/host/internal/plugin/launcher"
	"github.com/hypha-host/hypha/host/internal/plugin/manifest"
)

const maxProgram = 512 << 20

// open starts the plugin in a folder or a bare module, unless it is off or of
// a kind that the host does not need. A plugin that comes with an error serves
// only to name it.
func (s *Set) open(ctx context.Context, path string, settings map[string]map[string]any) (*plugin, error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	var m *manifest.Manifest
	var content []byte
	if info.IsDir() {
		m, err = manifest.Read(path)
	} else if content, err = readProgram(path); err == nil {
		m, err = s.describeModule(ctx, filepath.Base(path), content)
	}
	if err != nil {
		return nil, err
	}
	p, wanted, err := s.newPlugin(m, settings)
	if err != nil || !wanted {
		return p, err
	}
	if info.IsDir() {
		if content, err = readProgram(filepath.Join(path, m.File)); errors.Is(err, fs.ErrNotExist) {
			return nil, fmt.Errorf("%s is missing; make it with `hypha plugin build %s`", m.File, path)
		} else if err != nil {
			return nil, err
		}
		if err := m.Verify(content); err != nil {
			return nil, err
		}
	}
	p.checksum = manifest.Checksum(content)
	if err := s.start(ctx, p, content); err != nil {
		p.close()
		return p, err
	}
	return p, nil
}

func (s *Set) start(ctx context.Context, p *plugin, content []byte) error {
	if p.Runtime == manifest.Process || p.Kind == Executor {
		path, remove, err := s.store.keep(p.Name, content)
		if err != nil {
			return err
		}
		p.program, p.cleanup = path, append(p.cleanup, remove)
	}
	if p.Runtime == manifest.WASM {
		return s.startModule(ctx, p, content)
	}
	spec := launcher.Spec{Path: p.program, Dir: filepath.Dir(p.program), Memory: p.Memory}
	c, err := startChild(ctx, spec, s.cfg.Logger.With("plugin", p.Name), p.greet)
	if err != nil {
		return err
	}
	p.carrier, p.cleanup = c.newLine(), append(p.cleanup, c.close)
	return nil
}

func readProgram(path string) ([]byte, error) {
	switch info, err := os.Stat(path); {
	case err != nil:
		return nil, err
	case !info.Mode().IsRegular():
		return nil, fmt.Errorf("%s is not a regular file", path)
	case info.Size() > maxProgram:
		return nil, fmt.Errorf("%s is larger than %s", path, humanize.IBytes(maxProgram))
	}
	return os.ReadFile(path)
}
