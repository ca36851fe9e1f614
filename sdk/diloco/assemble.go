package diloco

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"

	"github.com/hypha-host/hypha/sdk/bridge"
	"github.com/hypha-host/hypha/sdk/safetensors"
)

const exportFormat = "hypha.export/1"

// modelFileName is all that a trainer may have written into a user's folder.
var modelFileName = regexp.MustCompile(`^\w[\w.-]{0,200}\.(safetensors|json|txt|model|jinja)$`)

// An export is what a trainer says of the model that the user is to get.
type export struct {
	File     string            `json:"file,omitempty"`
	Metadata map[string]string `json:"metadata,omitempty"`
	// Names gives each tensor of File the name under which the job exchanges it.
	Names map[string]string `json:"names,omitempty"`
}

func writeExport(w io.Writer, metadata map[string]string) error {
	text, _ := json.Marshal(export{Metadata: metadata}) // strings always encode
	return writeTensors(w, nil, map[string]string{"format": exportFormat, "model": string(text)})
}

// A source is a tensor, and how to get its bytes.
type source struct {
	safetensors.Info
	data func() io.Reader
}

// Assemble writes into dir the model that a job's aggregators saved, and returns
// the name of its file of weights. It needs no trainer, and little memory. files
// holds those of base and of the stripes' weights, by digest.
func Assemble(dir string, base bridge.Base, saved bridge.Start, fragments int, files map[string]*os.File) (string, error) {
	sources, err := savedTensors(base, saved, fragments, files)
	if err != nil {
		return "", err
	}
	if base.Frozen != nil {
		frozen, err := openFormat(files[base.Frozen.Digest], frozenFormat)
		if err != nil {
			return "", fmt.Errorf("the job's frozen tensors: %w", err)
		}
		for _, t := range frozen.Tensors() {
			sources[t.Name] = source{t, func() io.Reader { return section(frozen, t.Name) }}
		}
	}
	e := export{File: "model.safetensors", Metadata: map[string]string{"format": "pt"}}
	if base.Export != nil {
		if err := e.unpack(dir, files[base.Export.Digest]); err != nil {
			return "", fmt.Errorf("the description of the job's model: %w", err)
		}
	}
	if e.Names != nil {
		named := map[string]source{}
		for name, exchanged := range e.Names {
			s, ok := sources[exchanged]
			if !ok {
				return "", fmt.Errorf("the checkpoint has no tensor %.100q", exchanged)
			}
			s.Name = name
			named[name] = s
		}
		sources = named
	}
	return e.File, writeFile(dir, e.File, func(w io.Writer) error { return writeSources(w, sources, e.Metadata) })
}

// unpack reads e from a trainer's file, whose tensors are files for dir.
func (e *export) unpack(dir string, f *os.File) error {
	file, err := openFormat(f, exportFormat)
	if err != nil {
		return err
	}
	for _, t := range file.Tensors() {
		err = cmp.Or(err, writeFile(dir, t.Name, func(w io.Writer) error {
			_, err := io.Copy(w, section(file, t.Name))
			return err
		}))
	}
	return cmp.Or(err, json.Unmarshal([]byte(file.Metadata()["model"]), e))
}

func section(f *safetensors.File, listed string) io.Reader {
	_, r, _ := f.Tensor(listed)
	return r
}

// savedTensors finds each tensor of the base among the stripes.
func savedTensors(base bridge.Base, saved bridge.Start, fragments int, files map[string]*os.File) (map[string]source, error) {
	b, err := openBase(files[base.Weights.Digest], base.Weights.Size)
	if err != nil {
		return nil, err
	}
	l, err := newLayout(b.tensors, bridge.Training{Codec: "none", Fragments: fragments, Stripes: len(saved.Stripes)})
	if err != nil {
		return nil, err
	}
	stripes := make([][]*io.SectionReader, l.stripes)
	for i, s := range saved.Stripes {
		if stripes[i], err = l.stripeForm(saved.Version, i).open(files[s.Weights.Digest]); err != nil {
			return nil, fmt.Errorf("stripe %d of the checkpoint: %w", i, err)
		}
	}
	// A run is the bytes that one piece gives one tensor.
	type run struct {
		from         io.ReaderAt
		offset, size int
	}
	runs := map[string][]run{}
	packed := make([][]extent, l.stripes)
	for stripe := range packed {
		packed[stripe], _ = l.packed(stripe)
	}
	for fragment := range l.fragments {
		for stripe, parts := range stripes {
			add := func(v vector, piece, inFile span, part, elementSize int) {
				for o := range v.overlaps(piece) {
					name := v.tensors[o.tensor].Name
					runs[name] = append(runs[name], run{parts[part], (inFile.lo + o.at) * elementSize, o.inTensor.len() * elementSize})
				}
			}
			piece, inFile := l.piece(fragment, stripe), packed[stripe][fragment]
			add(l.weights, piece.weights, inFile.weights, weightsPart, 4)
			add(l.buffers, piece.buffers, inFile.buffers, buffersPart, 4)
			add(l.counters, piece.counters, inFile.counters, countersPart, 1)
		}
	}
	sources := map[string]source{}
	for _, t := range b.file.Tensors() {
		sources[t.Name] = source{t, func() io.Reader {
			var readers []io.Reader
			for _, r := range runs[t.Name] {
				readers = append(readers, io.NewSectionReader(r.from, int64(r.offset), int64(r.size)))
			}
			return io.MultiReader(readers...)
		}}
	}
	return sources, nil
}

func writeSources(w io.Writer, sources map[string]source, metadata map[string]string) error {
	width := func(s source) int64 { return s.Size() / max(s.Len(), 1) }
	// Wider elements go first, so that every tensor is aligned.
	ordered := slices.SortedFunc(maps.Values(sources), func(a, b source) int {
		return cmp.Or(cmp.Compare(width(b), width(a)), cmp.Compare(a.Name, b.Name))
	})
	infos := make([]safetensors.Info, len(ordered))
	for i, s := range ordered {
		infos[i] = s.Info
	}
	data, err := safetensors.NewWriter(w, infos, metadata)
	if err != nil {
		return err
	}
	for _, s := range ordered {
		if _, err := io.Copy(data, s.data()); err != nil {
			return err
		}
	}
	return data.Close()
}

func writeFile(dir, name string, write func(io.Writer) error) error {
	if !modelFileName.MatchString(name) {
		return fmt.Errorf("%.100q is not the name of a model's file", name)
	}
	f, err := os.Create(filepath.Join(dir, name))
	if err != nil {
		return err
	}
	return cmp.Or(write(f), f.Sync(), f.Close())
}
