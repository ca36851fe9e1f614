package diloco

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"

	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/bridge"
)

var (
	// errNotYet says that an action has nothing to do until an order or a
	// file arrives.
	errNotYet = errors.New("not yet")
	// errDone says that the scheduler has ended the task.
	errDone = errors.New("done")
)

// A holding says which weights a task holds.
type holding struct {
	base       string // the digest of the base whose layout it knows
	generation int
	version    int   // or -1
	maxDelta   int64 // the largest that an aggregator fetches; 0 until it knows the layout
}

// mustLoad reports whether the order has weights for the task to load.
func (h holding) mustLoad(o bridge.Order) bool {
	return o.Base != nil && o.Start != nil && h.next(o).version < o.Start.Version
}

// baseFile returns the file of the base that loading the order's weights takes,
// if any: all of it, or only its layout.
func (h holding) baseFile(o bridge.Order) []bridge.Blob {
	switch {
	case len(o.Start.Stripes) > 0 && h.base == o.Base.Weights.Digest:
		return nil
	case len(o.Start.Stripes) > 0 && o.Base.Layout != nil:
		return []bridge.Blob{*o.Base.Layout}
	}
	return []bridge.Blob{o.Base.Weights}
}

// next returns what is left of h in the order's generation.
func (h holding) next(o bridge.Order) holding {
	if h.generation != o.Generation && (o.Keep == nil || *o.Keep != bridge.Held{Generation: h.generation, Version: h.version}) {
		h.version = -1
	}
	h.generation = o.Generation
	return h
}

// A link is a task's connection to its job. In the background it follows the
// orders and fetches what they will need, so that the task's own goroutine
// waits for the network only when it has nothing else to do.
type link struct {
	*fetcher
	wants      func(bridge.Order, holding) []bridge.Blob
	wake       chan struct{}
	fail       context.CancelCauseFunc
	background sync.WaitGroup

	mu    sync.Mutex
	order *bridge.Order // the newest, or nil
	holds holding       // written only by the task's goroutine, which may read it without mu
}

// dial starts a link, which the caller must close. The context that it returns
// ends if the link fails.
func dial(ctx context.Context, task sdk.Task, wants func(bridge.Order, holding) []bridge.Blob) (context.Context, *link) {
	l := &link{wants: wants, wake: make(chan struct{}, 1), holds: holding{version: -1}}
	ctx, l.fail = context.WithCancelCause(ctx)
	l.fetcher = newFetcher(ctx, bridge.Dial(ctx, task.Socket), task.WorkDir, l.poke)
	l.background.Go(func() { l.fail(l.follow(ctx)) })
	return ctx, l
}

func (l *link) close() {
	l.fail(errDone)
	l.background.Wait()
	l.fetcher.close()
	l.client.Close()
}

func (l *link) follow(ctx context.Context) error {
	for after := uint64(0); ; {
		order, number, err := l.client.Order(ctx, after)
		if refusal, ok := errors.AsType[*bridge.Error](err); ok && refusal.Code == "bad_request" {
			return fmt.Errorf(`%w: training needs kind = "train"`, err)
		} else if err != nil {
			return fmt.Errorf("waiting for an order: %w", err)
		}
		// A host may close the bridge once it has said this. The rest of that order is not acted on.
		if order.Trainer != nil && order.Trainer.Done || order.Aggregator != nil && order.Aggregator.Done {
			return errDone
		}
		after = number
		l.mu.Lock()
		l.order = &order
		l.want(l.wants(order, l.holds))
		l.mu.Unlock()
		l.poke()
	}
}

func (l *link) poke() {
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

// hold records the task's weights, and lets go of the files that led to them.
func (l *link) hold(h holding) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.holds = h
	l.want(l.wants(*l.order, h))
}

func (l *link) holdVersion(version int) {
	h := l.holds
	h.version = version
	l.hold(h)
}

// obey calls act with the newest order, again and again, until the task is
// done or fails. After errNotYet it waits for news.
func (l *link) obey(ctx context.Context, act func(context.Context, bridge.Order) error) error {
	for ctx.Err() == nil {
		l.mu.Lock()
		order := l.order
		l.mu.Unlock()
		err := errNotYet
		if order != nil {
			err = act(ctx, *order)
		}
		if errors.Is(err, errNotYet) {
			select {
			case <-l.wake:
			case <-ctx.Done():
			}
		} else if err != nil {
			l.fail(err)
		}
	}
	if err := context.Cause(ctx); !errors.Is(err, errDone) {
		return err
	}
	return nil
}

// An action does one piece of work that an order asks for, or returns errNotYet.
type action func(context.Context, bridge.Order) error

// first does the first of the actions that has something to do.
func first(ctx context.Context, o bridge.Order, actions ...action) error {
	for _, act := range actions {
		if err := act(ctx, o); !errors.Is(err, errNotYet) {
			return err
		}
	}
	return errNotYet
}

// create writes a new file in the work folder, and returns its name.
func (l *link) create(write func(*os.File) error) (string, error) {
	f, err := os.CreateTemp(l.dir, "outgoing-*.safetensors")
	if err != nil {
		return "", err
	}
	if err := cmp.Or(write(f), f.Close()); err != nil {
		os.Remove(f.Name())
		return "", err
	}
	return filepath.Base(f.Name()), nil
}

// publish writes a file and offers it to the job's peers.
func (l *link) publish(ctx context.Context, write func(*os.File) error) (bridge.Blob, error) {
	name, err := l.create(write)
	if err != nil {
		return bridge.Blob{}, err
	}
	return l.client.Publish(ctx, name)
}

func (l *link) withdraw(ctx context.Context, blobs ...bridge.Blob) error {
	for _, b := range blobs {
		if err := l.client.Withdraw(ctx, b); err != nil {
			return err
		}
	}
	return nil
}
