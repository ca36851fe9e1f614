package dht

import (
	"context"
	"errors"
	"time"
)

// The ways in which a node waits, and works in the background. Each ends when
// the node closes.

// ended returns the reason, if any, why work under ctx should stop.
func (d *DHT) ended(ctx context.Context) error {
	if d.group.Context().Err() != nil {
		return ErrClosed
	}
	return ctx.Err()
}

// pause reports false if the node closed first.
func (d *DHT) pause(length time.Duration) bool {
	_, err := receive(d.group.Context(), d, time.After(length))
	return !errors.Is(err, ErrClosed)
}

// receive waits for c, unless ctx ends or the node closes.
func receive[T any](ctx context.Context, d *DHT, c <-chan T) (v T, err error) {
	select {
	case v = <-c:
		return v, nil
	case <-ctx.Done():
	case <-d.group.Context().Done():
	}
	return v, d.ended(ctx)
}

// gather waits for an item of queue, and takes with it those already there, up
// to limit. It returns nil when the node closes.
func gather[T any](d *DHT, queue <-chan T, limit int) []T {
	first, err := receive(d.group.Context(), d, queue)
	if err != nil {
		return nil
	}
	batch := []T{first}
	for len(batch) < limit && len(queue) > 0 {
		batch = append(batch, <-queue)
	}
	return batch
}

// offer drops v if queue is full. Queues hold upkeep, which must not hold up calls.
func offer[T any](queue chan<- T, v T) bool {
	select {
	case queue <- v:
		return true
	default:
		return false
	}
}

func (d *DHT) every(interval time.Duration, f func()) {
	d.group.Go(func() {
		for d.pause(interval) {
			f()
		}
	})
}

const maxChores = 256

// chore runs optional work in the background, unless there is too much of it.
func (d *DHT) chore(f func()) {
	if offer(d.chores, struct{}{}) {
		d.group.Go(func() {
			f()
			<-d.chores
		})
	}
}

// each runs f on all the items at once, and waits for them while ctx lasts.
func each[T any](ctx context.Context, d *DHT, items []T, f func(T)) {
	done := make(chan struct{}, len(items))
	for _, item := range items {
		d.group.Go(func() {
			f(item)
			done <- struct{}{}
		})
	}
	for range items {
		if _, err := receive(ctx, d, done); err != nil {
			return
		}
	}
}
