package dht

import "context"

// Cancellable gives one key of [DHT.GetMany] or [DHT.GetEach] a context of its
// own. When that ends, the key's outcome is its error and nobody is asked about
// the key any more, while the search for the others goes on.
func Cancellable(ctx context.Context, key any) any { return cancellable{ctx, key} }

type cancellable struct {
	ctx context.Context
	key any
}

// cutContext undoes Cancellable. Any other key has no context.
func cutContext(key any) (any, context.Context) {
	if c, ok := key.(cancellable); ok {
		return c.key, c.ctx
	}
	return key, nil
}

// cancelled returns the error of the key's own context.
func (q *quest) cancelled() error {
	if q.own == nil {
		return nil
	}
	return q.own.Err()
}

// onCancel calls f when the key's own context ends, unless stop comes first.
func (q *quest) onCancel(f func()) (stop func() bool) {
	if q.own == nil {
		return func() bool { return true }
	}
	return context.AfterFunc(q.own, f)
}

// heedCancels lets l drop the keys that are cancelled, until stop is called.
func (r *reading) heedCancels(l *lookup, quests []*quest) (stop func()) {
	var stops []func() bool
	news := make(chan struct{}, 1)
	for _, q := range quests {
		if q.own != nil {
			stops = append(stops, q.onCancel(func() { offer(news, struct{}{}) }))
		}
	}
	if stops != nil {
		l.cancels = news
		l.unwanted = func() (targets []int) {
			for i, q := range quests {
				if err := q.cancelled(); err != nil {
					if targets = append(targets, i); !q.done {
						r.conclude(q, err)
					}
				}
			}
			return targets
		}
	}
	return func() {
		for _, stop := range stops {
			stop()
		}
	}
}
