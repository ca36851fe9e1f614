// Package dataset is the stored form of training data: a folder of SafeTensors
// slices whose tensors share their first dimension, listed in dataset.json.
package dataset

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"unicode"

	"github.com/zeebo/blake3"

	"github.com/hypha-host/hypha/sdk/bridge"
	"github.com/hypha-host/hypha/sdk/safetensors"
)

const (
	// ManifestFile is the manifest's name in a dataset's folder.
	ManifestFile = "dataset.json"
	// Version is the format that this package reads and writes.
	Version = 1
	// KindText marks rows that are windows of tokens, each predicting the next.
	KindText = "text"
	// MaxManifestSize bounds a manifest in bytes, on disk and from a peer.
	MaxManifestSize = 64 << 20

	// These keep sums of rows and sizes far from overflow.
	maxSlices    = 1 << 18
	maxSliceSize = 1 << 44
	maxTensors   = 1 << 10
	maxNames     = 1 << 18
	maxValues    = 4*maxSlices + 2*maxNames
)

// A Manifest describes a dataset fully enough to verify every byte of it.
type Manifest struct {
	Version int    `json:"version"`
	Kind    string `json:"kind,omitempty"`
	// VocabSize is the number of distinct tokens that text may hold.
	VocabSize int `json:"vocab_size,omitempty"`
	// Tensors is sorted by name.
	Tensors []Tensor `json:"tensors"`
	// Classes names the values of the tensor "labels", from 0.
	Classes []string `json:"classes,omitempty"`
	// Features names the columns of the tensor "inputs".
	Features []string `json:"features,omitempty"`
	// Recipe, if set, says how they were made from a table's columns.
	Recipe *Recipe `json:"recipe,omitempty"`
	// Scaling, if set, has been applied to them.
	Scaling *Scaling `json:"scaling,omitempty"`
	Train   []Slice  `json:"train"`
	Test    []Slice  `json:"test,omitempty"`
}

// Scaling says that feature i is stored as (x - Mean[i]) / Scale[i].
type Scaling struct {
	Mean  []float64 `json:"mean"`
	Scale []float64 `json:"scale"`
}

// A Tensor is one that every slice holds. Its Shape is that of a single row.
type Tensor struct {
	Name  string            `json:"name"`
	DType safetensors.DType `json:"dtype"`
	Shape []int             `json:"shape"`
}

// Info describes the tensor in a slice of so many rows.
func (t Tensor) Info(rows int64) safetensors.Info {
	return safetensors.Info{Name: t.Name, DType: t.DType, Shape: append([]int{int(rows)}, t.Shape...)}
}

// String gives a form such as "inputs U8 [n, 28, 28]".
func (t Tensor) String() string {
	shape := "n"
	for _, d := range t.Shape {
		shape += fmt.Sprint(", ", d)
	}
	return fmt.Sprintf("%s %s [%s]", t.Name, t.DType, shape)
}

// A Slice is one SafeTensors file.
type Slice struct {
	File   string `json:"file"` // within the dataset's folder, with forward slashes
	Rows   int64  `json:"rows"`
	Size   int64  `json:"size"`
	Digest string `json:"digest"` // BLAKE3-256 of the file, in lower-case hex
}

// Blob names the slice for a transfer.
func (s Slice) Blob() bridge.Blob { return bridge.Blob{Digest: s.Digest, Size: s.Size, Dataset: true} }

// Rows returns the number of training rows.
func (m Manifest) Rows() int64 { return countRows(m.Train) }

// TestRows returns the number of rows in the test split.
func (m Manifest) TestRows() int64 { return countRows(m.Test) }

func countRows(split []Slice) (n int64) {
	for _, s := range split {
		n += s.Rows
	}
	return n
}

// Slices returns the training slices, then the test slices.
func (m Manifest) Slices() []Slice { return slices.Concat(m.Train, m.Test) }

// Size returns the bytes in all slices.
func (m Manifest) Size() (n int64) {
	for _, s := range m.Slices() {
		n += s.Size
	}
	return n
}

// Encode returns the canonical JSON: manifests that mean the same give the
// same bytes, however they were spelled.
func (m Manifest) Encode() []byte {
	m.Tensors = sortedTensors(m.Tensors)
	b, _ := json.MarshalIndent(m, "", "  ") // strings and integers always encode
	return append(b, '\n')
}

func sortedTensors(tensors []Tensor) []Tensor {
	sorted := make([]Tensor, len(tensors))
	for i, t := range tensors {
		sorted[i] = Tensor{t.Name, t.DType, append([]int{}, t.Shape...)} // never null
	}
	slices.SortFunc(sorted, func(a, b Tensor) int { return strings.Compare(a.Name, b.Name) })
	return sorted
}

// Digest identifies the dataset: it is the BLAKE3-256 of Encode, in hex.
func (m Manifest) Digest() string {
	sum := blake3.Sum256(m.Encode())
	return hex.EncodeToString(sum[:])
}

// ParseManifest decodes and checks a complete manifest from an untrusted peer.
func ParseManifest(data []byte) (Manifest, error) {
	m, err := decodeManifest(data)
	if err == nil {
		err = m.Validate()
	}
	if err != nil {
		return Manifest{}, fmt.Errorf("bad dataset manifest: %w", err)
	}
	return m, nil
}

// decodeManifest checks only what must hold before a slice's file is opened.
func decodeManifest(data []byte) (Manifest, error) {
	if len(data) > MaxManifestSize {
		return Manifest{}, fmt.Errorf("it has %d bytes; the limit is %d", len(data), MaxManifestSize)
	}
	// A value of two bytes can decode to fifty, so bound their number too.
	if bytes.Count(data, []byte{','}) > maxValues {
		return Manifest{}, fmt.Errorf("it lists more than %d values", maxValues)
	}
	var m Manifest
	err := json.Unmarshal(data, &m)
	var syntax *json.SyntaxError
	switch {
	case errors.As(err, &syntax):
		return m, fmt.Errorf("line %d: %w", 1+bytes.Count(data[:syntax.Offset], []byte{'\n'}), err)
	case m.Version > Version:
		return m, fmt.Errorf("it has format version %d, and this hypha reads %d; upgrade hypha", m.Version, Version)
	case err != nil:
		return m, err
	}
	m.Tensors = sortedTensors(m.Tensors)
	return m, m.checkFiles()
}

func (m Manifest) checkFiles() error {
	switch n := len(m.Train) + len(m.Test); {
	case m.Version != Version:
		return fmt.Errorf(`it needs "version": %d`, Version)
	case len(m.Train) == 0:
		return errors.New("it has no training slices")
	case n > maxSlices:
		return fmt.Errorf("it has %d slices; the limit is %d", n, maxSlices)
	}
	seen := make(map[string]bool)
	for _, s := range m.Slices() {
		odd := strings.ContainsFunc(s.File, func(c rune) bool { return c == '\\' || unicode.IsControl(c) })
		if odd || !fs.ValidPath(s.File) || s.File == "." || len(s.File) > 1024 {
			return fmt.Errorf("slice %.100q is not a plain path inside the dataset's folder", s.File)
		}
		if seen[s.File] {
			return fmt.Errorf("slice %q is listed twice", s.File)
		}
		seen[s.File] = true
	}
	return nil
}

// Validate reports why ParseManifest would refuse the manifest.
func (m Manifest) Validate() error {
	if err := m.checkFiles(); err != nil {
		return err
	}
	switch {
	case len(m.Tensors) == 0 || len(m.Tensors) > maxTensors:
		return fmt.Errorf("it has %d tensors; it needs from 1 to %d", len(m.Tensors), maxTensors)
	case len(m.Classes)+len(m.Features) > maxNames:
		return fmt.Errorf("it names more than %d classes and features", maxNames)
	case m.VocabSize < 0:
		return errors.New("its vocab_size is negative")
	}
	var rowBits int64
	seen := make(map[string]bool)
	for _, t := range m.Tensors {
		// Eight rows of any dtype take as many bytes as one row takes bits.
		eight := t.Info(8)
		if err := eight.Validate(); err != nil {
			return err
		}
		if seen[t.Name] {
			return fmt.Errorf("tensor %.100q is listed twice", t.Name)
		}
		seen[t.Name] = true
		rowBits += min(eight.Size(), 8*maxSliceSize)
	}
	if rowBits == 0 {
		return errors.New("its rows hold no data")
	}
	for _, s := range m.Slices() {
		switch {
		case s.Rows < 1:
			return fmt.Errorf("slice %q has no rows", s.File)
		case s.Size < 0 || s.Size > maxSliceSize || s.Rows > 8*s.Size/rowBits:
			return fmt.Errorf("slice %q cannot hold %d rows in %d bytes", s.File, s.Rows, s.Size)
		case len(s.Digest) != 64 || strings.Trim(s.Digest, "0123456789abcdef") != "":
			return fmt.Errorf("slice %q needs a digest of 64 lower-case hex digits", s.File)
		}
	}
	return nil
}
