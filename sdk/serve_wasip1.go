package sdk

import (
	"context"
	"fmt"
	"os"
	"unsafe"

	"github.com/hypha-host/hypha/sdk/wire"
)

// A module has one thread, and its host makes one call at a time.
var (
	reactor       bool
	handler       wire.Handler
	input, output []byte
	records       batch
)

// A reactor's main is never run for it. Running it on the first call is what
// lets one source serve both runtimes.
//
//go:linkname mainMain main.main
func mainMain()

func serve(p Plugin) {
	switch {
	case reactor:
		handler = p.Handler()
	case os.Getenv(wire.EnvTask) != "":
		os.Exit(runTask(context.Background(), p))
	case len(os.Args) == 2 && os.Args[1] == wire.ArgDescribe:
		reply := p.Handler()(&wire.Call{Question: &wire.Call_Describe{Describe: &wire.Describe{}}})
		os.Stdout.Write(encode(reply))
	default:
		fmt.Fprintln(os.Stderr, "This is a Hypha plugin. Put it in a host's plugin folder.")
		os.Exit(1)
	}
}

//go:wasmexport hypha_v1_buffer
func buffer(size uint32) unsafe.Pointer {
	// The decoded call points into this buffer and a plugin may keep parts of
	// it, so each call gets a new one.
	input = make([]byte, size)
	return unsafe.Pointer(unsafe.SliceData(input))
}

//go:wasmexport hypha_v1_call
func call(size uint32) uint64 {
	if !reactor {
		reactor = true
		mainMain()
	}
	var c wire.Call
	var err error
	if !records.decode(input[:size], &c) {
		err = c.UnmarshalVTUnsafe(input[:size])
	}
	if err != nil {
		output = encode(&wire.Reply{Error: text(err)})
	} else if handler == nil {
		output = encode(&wire.Reply{Error: "main returned without calling sdk.Serve"})
	} else {
		output = encode(handler(&c))
	}
	return uint64(uintptr(unsafe.Pointer(unsafe.SliceData(output))))<<32 | uint64(len(output))
}

func encode(reply *wire.Reply) []byte {
	if data := encodeAccepted(reply); data != nil {
		return data
	}
	data, err := reply.MarshalVT()
	if err != nil {
		panic(err)
	}
	return data
}
