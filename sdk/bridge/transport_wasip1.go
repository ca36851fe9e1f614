package bridge

import (
	"context"
	"errors"
	"io"
	"net/http"
	"strconv"
	"time"
	"unsafe"
)

// A module has no sockets. The executor that runs it carries its calls.

//go:wasmimport hypha_v1 bridge_send
func hostSend(line string, body unsafe.Pointer, size uint32) (handle int32)

//go:wasmimport hypha_v1 bridge_status
func hostStatus(handle, waitMillis int32) int32

//go:wasmimport hypha_v1 bridge_read
func hostRead(handle int32, buffer unsafe.Pointer, size uint32, waitMillis int32) int32

//go:wasmimport hypha_v1 bridge_close
func hostClose(handle int32)

const notYet = -1

func socketTransport(string) http.RoundTripper { return hostTransport{} }

type hostTransport struct{}

func (hostTransport) RoundTrip(req *http.Request) (*http.Response, error) {
	var body []byte
	if req.Body != nil {
		defer req.Body.Close()
		var err error
		if body, err = io.ReadAll(req.Body); err != nil {
			return nil, err
		}
	}
	c := &hostCall{req.Context(), hostSend(req.Method+" "+req.URL.RequestURI(), unsafe.Pointer(unsafe.SliceData(body)), uint32(len(body)))}
	if c.handle < 0 {
		return nil, errors.New("the request is malformed or too large, or too many are open")
	}
	status, err := c.await(func() int32 { return hostStatus(c.handle, 0) })
	if err != nil {
		c.Close()
		return nil, err
	}
	return &http.Response{
		StatusCode: status, Status: strconv.Itoa(status) + " " + http.StatusText(status),
		Header: http.Header{}, Body: c, ContentLength: -1, Request: req,
	}, nil
}

type hostCall struct {
	ctx    context.Context
	handle int32
}

// await polls, since waiting in the host would stop every goroutine.
func (c *hostCall) await(poll func() int32) (int, error) {
	for pause := 50 * time.Microsecond; ; pause = min(2*pause, 5*time.Millisecond) {
		switch n := poll(); {
		case n >= 0:
			return int(n), nil
		case n != notYet:
			return 0, io.ErrUnexpectedEOF
		}
		select {
		case <-time.After(pause):
		case <-c.ctx.Done():
			return 0, c.ctx.Err()
		}
	}
}

func (c *hostCall) Read(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	n, err := c.await(func() int32 { return hostRead(c.handle, unsafe.Pointer(&p[0]), uint32(len(p)), 0) })
	if n == 0 && err == nil {
		return 0, io.EOF
	}
	return n, err
}

func (c *hostCall) Close() error {
	hostClose(c.handle)
	return nil
}
