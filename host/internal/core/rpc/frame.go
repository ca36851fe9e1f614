package rpc

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
)

type kind byte

const (
	kindCall    kind = iota + 1
	kindNotice       // a call that wants no reply
	kindCancel       // the caller has stopped waiting
	kindResult       // the body is JSON
	kindRefusal      // the body is the text of a RemoteError
	kindBusy         // the body says which limit was passed
)

// A frame is kind (1 byte), id (8), the lengths of method (1) and body (4),
// and then those two.
type frame struct {
	kind   kind
	id     uint64
	method string
	body   []byte
}

const headerSize = 14

func (f frame) write(w *bufio.Writer) error {
	b := binary.BigEndian.AppendUint64(append(w.AvailableBuffer(), byte(f.kind)), f.id)
	b = binary.BigEndian.AppendUint32(append(b, byte(len(f.method))), uint32(len(f.body)))
	if _, err := w.Write(append(b, f.method...)); err != nil {
		return err
	}
	_, err := w.Write(f.body)
	return err
}

// A header is the part of a frame that says how long the rest is.
type header struct {
	kind                 kind
	id                   uint64
	methodSize, bodySize int
}

var errMalformed = errors.New("malformed frame")

func readHeader(r io.Reader) (header, error) {
	var b [headerSize]byte
	if _, err := io.ReadFull(r, b[:]); err != nil {
		return header{}, err
	}
	h := header{kind(b[0]), binary.BigEndian.Uint64(b[1:]), int(b[9]), int(binary.BigEndian.Uint32(b[10:]))}
	if h.kind < kindCall || h.kind > kindBusy {
		return header{}, errMalformed
	}
	return h, checkSize(h.bodySize)
}

func (h header) readRest(r io.Reader) (frame, error) {
	// Past a modest size, the buffer grows with what arrives.
	size := h.methodSize + h.bodySize
	rest := bytes.NewBuffer(make([]byte, 0, min(size, 64<<10)+bytes.MinRead))
	if _, err := io.CopyN(rest, r, int64(size)); err != nil {
		return frame{}, err
	}
	method := string(rest.Next(h.methodSize))
	return frame{kind: h.kind, id: h.id, method: method, body: rest.Bytes()}, nil
}

func (h header) skipRest(r io.Reader) error {
	_, err := io.CopyN(io.Discard, r, int64(h.methodSize+h.bodySize))
	return err
}

func readFrame(r io.Reader) (frame, error) {
	h, err := readHeader(r)
	if err != nil {
		return frame{}, err
	}
	return h.readRest(r)
}

func checkSize(size int) error {
	if size > MaxMessageSize {
		return fmt.Errorf("message is %d bytes; the limit is %d", size, MaxMessageSize)
	}
	return nil
}
