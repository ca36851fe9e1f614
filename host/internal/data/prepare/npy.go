package prepare

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"
)

const npyMagic = "\x93NUMPY"

// An NPY header is a Python dict of these three keys.
var (
	npyType  = regexp.MustCompile(`'descr':\s*'([<>|=])([biufSU])([1-9]\d{0,3})'`)
	npyOrder = regexp.MustCompile(`'fortran_order':\s*True`)
	npyShape = regexp.MustCompile(`'shape':\s*\(([\d\s,L]*)\)`)
)

func readNPYHeader(r io.Reader) (arrayHeader, error) {
	dict, err := readNPYDict(r)
	if err != nil {
		return arrayHeader{}, err
	}
	var h arrayHeader
	if m := npyType.FindStringSubmatch(dict); m != nil {
		h.bigEndian, h.kind = m[1] == ">", m[2][0]
		h.size, _ = strconv.Atoi(m[3]) // the pattern allows only four digits
	}
	switch {
	case h.kind == 'U':
		h.size *= 4
	case h.kind != 'S' && h.dtype() == "":
		return h, fmt.Errorf("it holds neither plain numbers nor strings; convert it with astype(\"float32\") or astype(str). Its header is %.100q", strings.TrimSpace(dict))
	}
	h.columnMajor = npyOrder.MatchString(dict)
	shape := npyShape.FindStringSubmatch(dict)
	if shape == nil {
		return h, errors.New("its header has no shape")
	}
	for dim := range strings.FieldsFuncSeq(shape[1], func(c rune) bool { return c < '0' || c > '9' }) {
		d, err := strconv.Atoi(dim)
		if err != nil {
			return h, fmt.Errorf("its header has the impossible dimension %.40s", dim)
		}
		h.shape = append(h.shape, d)
	}
	return h, nil
}

func readNPYDict(r io.Reader) (string, error) {
	var start [12]byte // the magic, the version, and a length of 2 or 4 bytes
	if _, err := io.ReadFull(r, start[:10]); err != nil {
		return "", err
	}
	switch version := start[6]; {
	case string(start[:6]) != npyMagic:
		return "", errors.New("it is not an NPY file")
	case version == 2 || version == 3:
		if _, err := io.ReadFull(r, start[10:]); err != nil {
			return "", err
		}
	case version != 1:
		return "", fmt.Errorf("it has the unknown NPY version %d", version)
	}
	length := binary.LittleEndian.Uint32(start[8:])
	if length > 1<<16 {
		return "", fmt.Errorf("its header claims %d bytes; the limit is 65536", length)
	}
	dict := make([]byte, length)
	_, err := io.ReadFull(r, dict)
	return strings.ReplaceAll(string(dict), `"`, "'"), err
}
