package dataset

import (
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"reflect"
	"strings"
	"syscall"

	"github.com/zeebo/blake3"

	"github.com/hypha-host/hypha/host/internal/base/textfile"
	"github.com/hypha-host/hypha/sdk/safetensors"
)

// A Dataset is a folder whose slices agree with its manifest.
type Dataset struct {
	Dir      string
	Manifest Manifest
}

// Path returns where the slice is on disk.
func (d *Dataset) Path(s Slice) string { return filepath.Join(d.Dir, filepath.FromSlash(s.File)) }

// Rows returns the number of training rows.
func (d *Dataset) Rows() int64 { return d.Manifest.Rows() }

// IsDataset reports whether dir is meant as a dataset. It opens no slice.
func IsDataset(dir string) bool {
	if _, err := os.Stat(filepath.Join(dir, ManifestFile)); err == nil {
		return true
	}
	m, err := listBare(dir)
	return err == nil && len(m.Train) > 0
}

// Open checks every slice's size and header, and completes the manifest with
// whatever dataset.json leaves out. A slice is read in full only if its digest
// is missing, as all are in a bare folder.
func Open(dir string) (*Dataset, error) { return open(context.Background(), dir, false) }

// OpenVerified is Open, but reads every slice and checks its digest.
func OpenVerified(ctx context.Context, dir string) (*Dataset, error) { return open(ctx, dir, true) }

func open(ctx context.Context, dir string, verify bool) (*Dataset, error) {
	m, err := readManifest(dir)
	if err != nil {
		return nil, err
	}
	d := &Dataset{dir, m}
	for _, split := range [][]Slice{m.Train, m.Test} {
		for i := range split {
			s := &split[i]
			err := d.inspect(s)
			if err == nil && (verify || s.Digest == "") {
				err = d.hash(ctx, s)
			}
			if err != nil {
				return nil, err
			}
		}
	}
	if err := d.Manifest.Validate(); err != nil {
		return nil, fmt.Errorf("dataset %s: %w", dir, err)
	}
	return d, nil
}

func readManifest(dir string) (Manifest, error) {
	file := filepath.Join(dir, ManifestFile)
	text, err := textfile.Read(file, MaxManifestSize)
	if errors.Is(err, fs.ErrNotExist) {
		m, err := listBare(dir)
		if err == nil && len(m.Train) == 0 {
			err = fmt.Errorf("%s is not a dataset: it has no %s and no *.safetensors files to train on; make one with hypha data prepare", dir, ManifestFile)
		}
		return m, err
	}
	if err != nil {
		return Manifest{}, err
	}
	m, err := decodeManifest(text)
	if err != nil {
		return Manifest{}, fmt.Errorf("%s: %w", file, err)
	}
	return m, nil
}

// listBare lists the slices of a folder that has no manifest.
func listBare(dir string) (Manifest, error) {
	m := Manifest{Version: Version}
	for _, sub := range []string{"", "train", "test"} {
		entries, err := os.ReadDir(filepath.Join(dir, sub))
		if sub != "" && (errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR)) {
			continue
		}
		if err != nil {
			return m, err
		}
		for _, e := range entries {
			name := strings.ToLower(e.Name())
			if e.IsDir() || strings.HasPrefix(name, ".") || path.Ext(name) != ".safetensors" {
				continue
			}
			split := &m.Train
			if sub == "test" || sub == "" && strings.HasPrefix(name, "test") {
				split = &m.Test
			}
			*split = append(*split, Slice{File: path.Join(sub, e.Name())})
		}
	}
	return m, nil
}

// inspect checks a slice against its file, and fills in its rows and size.
func (d *Dataset) inspect(s *Slice) error {
	file := d.Path(*s)
	stat, err := os.Stat(file)
	switch {
	case err != nil:
		return err
	case !stat.Mode().IsRegular():
		return fmt.Errorf("%s is not a regular file", file)
	case s.Size != 0 && s.Size != stat.Size():
		return cmp.Or(textfile.Impostor(file), fmt.Errorf("%s has %d bytes, but %s says %d; copy or prepare it again", file, stat.Size(), ManifestFile, s.Size))
	}
	f, err := safetensors.Open(file)
	if err != nil {
		return cmp.Or(textfile.Impostor(file), err)
	}
	defer f.Close()
	tensors, rows, err := splitRows(f.Tensors())
	if len(d.Manifest.Tensors) == 0 {
		d.Manifest.Tensors = tensors
	}
	switch {
	case err != nil:
		return fmt.Errorf("%s: %w", file, err)
	case s.Rows != 0 && s.Rows != rows:
		return fmt.Errorf("%s has %d rows, but %s says %d", file, rows, ManifestFile, s.Rows)
	case !reflect.DeepEqual(tensors, d.Manifest.Tensors):
		return fmt.Errorf("%s holds %q, but the dataset holds %q", file, tensors, d.Manifest.Tensors)
	}
	s.Rows, s.Size = rows, stat.Size()
	return nil
}

// splitRows parts the tensors from the first dimension that they share.
func splitRows(infos []safetensors.Info) (tensors []Tensor, rows int64, err error) {
	if len(infos) == 0 {
		return nil, 0, errors.New("it holds no tensors")
	}
	for _, t := range infos {
		if len(t.Shape) == 0 {
			return nil, 0, fmt.Errorf("tensor %q is a scalar, so it has no rows", t.Name)
		}
		if first := infos[0]; t.Shape[0] != first.Shape[0] {
			return nil, 0, fmt.Errorf("tensor %q has %d rows and %q has %d; a slice's tensors must share their first dimension",
				first.Name, first.Shape[0], t.Name, t.Shape[0])
		}
		tensors = append(tensors, Tensor{t.Name, t.DType, t.Shape[1:]})
	}
	return sortedTensors(tensors), int64(infos[0].Shape[0]), nil
}

// hash checks a slice's digest, or fills it in.
func (d *Dataset) hash(ctx context.Context, s *Slice) error {
	f, err := os.Open(d.Path(*s))
	if err != nil {
		return err
	}
	defer f.Close()
	defer context.AfterFunc(ctx, func() { f.Close() })() // a slice may be very large
	h := blake3.New()
	_, err = io.Copy(h, f)
	if err = cmp.Or(ctx.Err(), err); err != nil {
		return err
	}
	digest := hex.EncodeToString(h.Sum(nil))
	if s.Digest != "" && s.Digest != digest {
		return fmt.Errorf("%s is damaged or was changed: its digest is %.12s, not %.12s; copy or prepare it again", f.Name(), digest, s.Digest)
	}
	s.Digest = digest
	return nil
}
