package prepare

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"

	"github.com/hypha-host/hypha/sdk/safetensors"
)

// An element is an array's type, as NumPy sees it.
type element struct {
	kind      byte // b, i, u and f are numbers; S and U are strings
	size      int
	bigEndian bool
}

// dtypes says how numbers are stored. Nothing trains on 64-bit floats.
var dtypes = map[element]safetensors.DType{
	{kind: 'b', size: 1}: safetensors.U8,
	{kind: 'u', size: 1}: safetensors.U8, {kind: 'i', size: 1}: safetensors.I8,
	{kind: 'u', size: 2}: safetensors.U16, {kind: 'i', size: 2}: safetensors.I16,
	{kind: 'u', size: 4}: safetensors.U32, {kind: 'i', size: 4}: safetensors.I32,
	{kind: 'u', size: 8}: safetensors.U64, {kind: 'i', size: 8}: safetensors.I64,
	{kind: 'f', size: 2}: safetensors.F32, {kind: 'f', size: 4}: safetensors.F32, {kind: 'f', size: 8}: safetensors.F32,
}

func (e element) dtype() safetensors.DType { return dtypes[element{kind: e.kind, size: e.size}] }

// number decodes a little-endian element.
func (e element) number(b []byte) float64 {
	var word [8]byte
	copy(word[:], b[:e.size])
	bits := binary.LittleEndian.Uint64(word[:])
	switch unused := 64 - 8*e.size; {
	case e.kind == 'i':
		return float64(int64(bits) << unused >> unused)
	case e.kind != 'f':
		return float64(bits)
	case e.size == 8:
		return math.Float64frombits(bits)
	case e.size == 4:
		return float64(math.Float32frombits(uint32(bits)))
	}
	return fromHalf(uint16(bits))
}

func fromHalf(h uint16) float64 {
	sign, exponent, fraction := 1-2*float64(h>>15), int(h>>10&31), float64(h&1023)
	switch {
	case exponent == 0:
		return sign * math.Ldexp(fraction, -24)
	case exponent < 31:
		return sign * math.Ldexp(1024+fraction, exponent-25)
	case fraction == 0:
		return math.Inf(int(sign))
	}
	return math.NaN()
}

// text decodes a little-endian string, which is padded with zeros.
func (e element) text(b []byte) string {
	if e.kind == 'S' {
		return strings.ToValidUTF8(strings.TrimRight(string(b), "\x00"), "\uFFFD")
	}
	var text []rune
	for c := range slices.Chunk(b, 4) {
		text = append(text, rune(binary.LittleEndian.Uint32(c)))
	}
	return strings.TrimRight(string(text), "\x00")
}

// An arrayHeader is what an IDX or NPY file says of its data.
type arrayHeader struct {
	element
	shape       []int
	columnMajor bool
}

// An arrayReader gives an array's rows in turn, little-endian and row-major.
type arrayReader struct {
	arrayHeader
	src  io.Reader
	row  []byte
	read int
}

func (p *preparation) newArrayReader(format string, r io.Reader) (*arrayReader, error) {
	h, err := readArrayHeader(format, r)
	if err != nil {
		return nil, err
	}
	if len(h.shape) == 0 {
		return nil, errors.New("it is a single value, not rows")
	}
	size := h.size
	for _, d := range h.shape[1:] {
		if d < 1 || d > maxRowSize/size {
			return nil, fmt.Errorf("its shape is %v, but a row must take from 1 byte to %d MiB", h.shape, maxRowSize>>20)
		}
		size *= d
	}
	if h.columnMajor && size > h.size {
		if r, err = p.transpose(h, size, r); err != nil {
			return nil, err
		}
	}
	return &arrayReader{arrayHeader: h, src: bufio.NewReaderSize(r, 64<<10), row: make([]byte, size)}, nil
}

func readArrayHeader(format string, r io.Reader) (h arrayHeader, err error) {
	if format == formatIDX {
		h, err = readIDXHeader(r)
	} else {
		h, err = readNPYHeader(r)
	}
	if endedEarly(err) {
		err = errors.New("it is cut short, within its header")
	}
	return h, err
}

func endedEarly(err error) bool { return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) }

func (a *arrayReader) next() ([]byte, error) {
	if _, err := io.ReadFull(a.src, a.row); endedEarly(err) {
		return nil, fmt.Errorf("it is cut short, after %d of %d rows", a.read, a.shape[0])
	} else if err != nil {
		return nil, err
	}
	a.read++
	unit := a.size
	if a.kind == 'U' {
		unit = 4
	}
	if a.bigEndian && unit > 1 {
		for b := range slices.Chunk(a.row, unit) {
			slices.Reverse(b)
		}
	}
	return a.row, nil
}

// finish reads to the end, which is also where an archive has its checksum.
func (a *arrayReader) finish() error {
	n, err := io.CopyN(io.Discard, a.src, 1)
	if n > 0 {
		return fmt.Errorf("there is more data than the %d rows that its header declares", a.shape[0])
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// A transposer reads a column-major array, as pandas often saves, by rows.
// It takes a block of rows from every column at a time.
type transposer struct {
	arrayHeader
	file    io.ReaderAt
	rowSize int
	done    int
	block   []byte
	unread  []byte
}

func (p *preparation) transpose(h arrayHeader, rowSize int, r io.Reader) (io.Reader, error) {
	f, err := p.stage.scratch()
	if err != nil {
		return nil, err
	}
	size, err := io.Copy(f, r)
	if err != nil {
		return nil, err
	}
	if size%int64(rowSize) != 0 || size/int64(rowSize) != int64(h.shape[0]) {
		return nil, fmt.Errorf("it has %d bytes of data, which does not fit its shape %v", size, h.shape)
	}
	rows := min(h.shape[0], maxRowSize/rowSize)
	return &transposer{arrayHeader: h, file: f, rowSize: rowSize, block: make([]byte, rows*rowSize)}, nil
}

func (t *transposer) Read(b []byte) (int, error) {
	if len(t.unread) == 0 {
		rows := min(t.shape[0]-t.done, len(t.block)/t.rowSize)
		if rows == 0 {
			return 0, io.EOF
		}
		column := make([]byte, rows*t.size)
		for c := range t.rowSize / t.size {
			if _, err := t.file.ReadAt(column, int64((c*t.shape[0]+t.done)*t.size)); err != nil {
				return 0, err
			}
			place, rest := 0, c
			for _, d := range t.shape[1:] {
				place, rest = place*d+rest%d, rest/d
			}
			for i := range rows {
				copy(t.block[i*t.rowSize+place*t.size:], column[i*t.size:][:t.size])
			}
		}
		t.done, t.unread = t.done+rows, t.block[:rows*t.rowSize]
	}
	n := copy(b, t.unread)
	t.unread = t.unread[n:]
	return n, nil
}
