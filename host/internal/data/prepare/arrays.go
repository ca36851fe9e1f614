package prepare

import (
	"archive/zip"
	"cmp"
	"encoding/binary"
	"fmt"
	"io"
	"math"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/hypha-host/hypha/host/internal/base/textfile"
	"github.com/hypha-host/hypha/sdk/safetensors"
)

// A namedArray is an IDX or NPY file, or a member of an NPZ archive.
type namedArray struct {
	name   string // its own, without folders or extensions
	where  string
	split  split
	stream func(read func(io.Reader) error) error
}

var (
	inputWords = []string{"x", "image", "images", "input", "inputs", "features", "data"}
	labelWords = []string{"y", "label", "labels", "target", "targets", "class"}
)

// matches reports whether the name is one of names, or has one as a word.
func (a namedArray) matches(names ...string) bool {
	return slices.ContainsFunc(names, func(name string) bool {
		return strings.EqualFold(a.name, arrayName(name)) || slices.Contains(words(a.name), strings.ToLower(name))
	})
}

func arrayName(file string) string {
	name := withoutCompression(path.Base(file))
	if ext := path.Ext(name); strings.EqualFold(ext, ".npy") {
		return strings.TrimSuffix(name, ext)
	}
	return name
}

func arrayNames(arrays []namedArray) (names []string) {
	for _, a := range arrays {
		names = append(names, a.name)
	}
	return names
}

func (p *preparation) readArrays(format string, files []file) error {
	var arrays []namedArray
	var archives []*os.File
	defer func() {
		for _, f := range archives {
			f.Close()
		}
	}()
	err := eachFile(files, func(f file) error {
		if f.split = unmarked; len(files) > 1 {
			f.split = splitOf(words(f.name)...)
		}
		if !strings.EqualFold(path.Ext(f.name), ".npz") {
			stream := func(read func(io.Reader) error) error { return p.stream(f, read) }
			arrays = append(arrays, namedArray{arrayName(f.name), f.where, f.split, stream})
			return nil
		}
		if err := p.checkHead(f, f.head(textfile.HeadSize)); err != nil {
			return err
		}
		src, err := os.Open(f.path)
		if err != nil {
			return err
		}
		archives = append(archives, src)
		members, err := listArchive(f, meter{p, src})
		arrays = append(arrays, members...)
		return err
	})
	if err != nil {
		return err
	}
	for _, name := range p.Ignore {
		if !slices.ContainsFunc(arrays, func(a namedArray) bool { return a.matches(name) }) {
			return fmt.Errorf("%s has no array %q to ignore; its arrays are %s", p.Source, name, list(arrayNames(arrays)))
		}
	}
	arrays = slices.DeleteFunc(arrays, func(a namedArray) bool { return a.matches(p.Ignore...) })
	arrays = assignSplits(p, arrays, func(a *namedArray) (string, *split) { return a.where, &a.split })
	inputs, labels, err := p.pairArrays(arrays)
	if err != nil {
		return err
	}
	for i, in := range inputs {
		err := p.withArray(format, in, func(x *arrayReader) error {
			if labels == nil {
				return p.addArrays(in, x, namedArray{}, nil)
			}
			return p.withArray(format, labels[i], func(y *arrayReader) error { return p.addArrays(in, x, labels[i], y) })
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func listArchive(f file, src io.ReaderAt) ([]namedArray, error) {
	archive, err := zip.NewReader(src, f.size)
	if err != nil {
		return nil, notWhole("NPZ archive", zipMagic, src, err)
	}
	var arrays []namedArray
	for _, member := range archive.File {
		name := arrayName(member.Name)
		s := splitOf(words(name)...)
		if s == unmarked {
			s = f.split
		}
		arrays = append(arrays, namedArray{name, f.where + ":" + name, s, func(read func(io.Reader) error) error {
			r, err := member.Open()
			if err != nil {
				return fmt.Errorf("%s: %w", f.where, err)
			}
			defer r.Close()
			return read(r)
		}})
	}
	// Inputs meet their labels by position, as those of a folder do.
	slices.SortFunc(arrays, func(a, b namedArray) int { return strings.Compare(a.name, b.name) })
	return arrays, nil
}

// pairArrays tells inputs from labels by name. There are no labels, or as many
// as inputs, in the same order.
func (p *preparation) pairArrays(arrays []namedArray) (inputs, labels []namedArray, err error) {
	wanted := labelWords
	if p.Label != "" {
		wanted = []string{p.Label}
	}
	var others []namedArray
	var left []string
	names := arrayNames(arrays)
	for _, a := range arrays {
		switch {
		case a.matches(wanted...) && len(arrays) > 1 && (p.Label != "" || !a.matches("names")):
			labels = append(labels, a)
		case a.matches(inputWords...):
			inputs = append(inputs, a)
		default:
			others, left = append(others, a), append(left, a.where)
		}
	}
	// np.savez(file, x, y) calls its arrays arr_0 and arr_1.
	if slices.Equal(names, []string{"arr_0", "arr_1"}) && p.Label == "" && !p.NoLabel {
		p.notef("took arr_0 as the inputs and arr_1 as the labels")
		return arrays[:1], arrays[1:], nil
	}
	if len(inputs) == 0 {
		inputs = others
	} else if len(left) > 0 {
		p.notef("left out %s, as neither inputs nor labels", list(left))
	}
	sameSplit := func(a, b namedArray) bool { return a.split == b.split }
	switch {
	case p.NoLabel, len(labels) == 0 && p.Label == "" && len(inputs) == 1:
		if !p.NoLabel {
			p.notef("found no labels; if they are in another file, name the folder that holds both")
		}
		return inputs, nil, nil
	case len(labels) == 0 || !slices.EqualFunc(inputs, labels, sameSplit):
		return nil, nil, fmt.Errorf("%s: cannot pair inputs with labels among the arrays %s; name the labels with --label, leave arrays out with --ignore, or use --no-label", p.Source, list(names))
	}
	return inputs, labels, nil
}

func (a namedArray) wrap(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", a.where, err)
}

// withArray lends the array's rows to read, and checks that none is left over.
func (p *preparation) withArray(format string, a namedArray, read func(*arrayReader) error) error {
	return a.stream(func(r io.Reader) error {
		rows, err := p.newArrayReader(format, r)
		if err != nil {
			return a.wrap(err)
		}
		if err := read(rows); err != nil {
			return err
		}
		return a.wrap(rows.finish())
	})
}

// addArrays adds the rows of x, with the labels y if there are any.
func (p *preparation) addArrays(in namedArray, x *arrayReader, lab namedArray, y *arrayReader) error {
	switch {
	case x.dtype() == "":
		return fmt.Errorf("%s holds strings, but inputs must be numbers", in.where)
	case y == nil:
	case y.shape[0] != x.shape[0]:
		return fmt.Errorf("%s has %d rows, but %s has %d labels", in.where, x.shape[0], lab.where, y.shape[0])
	case len(y.row) != y.size:
		return fmt.Errorf("%s has the shape %v, but a row takes one label; turn one-hot labels into class numbers with argmax", lab.where, y.shape)
	}
	if err := p.declare(x.dtype(), x.shape[1:], y != nil); err != nil {
		return in.wrap(err)
	}
	var floats []byte
	for range x.shape[0] {
		row, err := x.next()
		if err == nil && x.dtype() == safetensors.F32 {
			floats, err = p.appendFloats(floats[:0], x, row)
			row = floats
		}
		if err != nil {
			return in.wrap(err)
		}
		var l label
		if y != nil {
			if l, err = p.nextLabel(y); err != nil {
				return lab.wrap(err)
			}
		}
		if err := cmp.Or(p.add(in.split, row, l), p.ctx.Err()); err != nil {
			return err
		}
	}
	return nil
}

func (p *preparation) appendFloats(floats []byte, x *arrayReader, row []byte) ([]byte, error) {
	for i := range len(row) / x.size {
		v, err := p.feature(x.number(row[i*x.size:]))
		if err != nil {
			return nil, fmt.Errorf("row %d, column %d: %w", x.read, i+1, err)
		}
		floats = binary.LittleEndian.AppendUint32(floats, math.Float32bits(v))
	}
	return floats, nil
}

func (p *preparation) nextLabel(y *arrayReader) (l label, err error) {
	b, err := y.next()
	switch {
	case err != nil:
		return l, err
	case y.dtype() == "":
		l, err = p.labels.name(y.text(b))
	default:
		l, err = p.labels.number(y.number(b))
	}
	if err != nil {
		return l, fmt.Errorf("row %d: %w", y.read, err)
	}
	return l, nil
}
