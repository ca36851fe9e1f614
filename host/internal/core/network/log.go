package network

import (
	"context"
	"log/slog"

	"github.com/libp2p/go-libp2p/core/peer"
)

// naming is a log in which hosts go by their names. A peer id that is a value
// of its own stays, with the name beside it.
type naming struct {
	slog.Handler
	directory *directory
}

func (h naming) Handle(ctx context.Context, r slog.Record) error {
	named := slog.NewRecord(r.Time, r.Level, h.directory.WithNames(r.Message), r.PC)
	for a := range r.Attrs {
		switch v := a.Value.Any().(type) {
		case peer.ID:
			if name := h.directory.Profile(v).Shown(); name != "" {
				named.AddAttrs(slog.String(a.Key+"_name", name))
			}
		case error:
			a.Value = slog.StringValue(h.directory.WithNames(v.Error()))
		}
		named.AddAttrs(a)
	}
	return h.Handler.Handle(ctx, named)
}

func (h naming) WithAttrs(attrs []slog.Attr) slog.Handler {
	return naming{h.Handler.WithAttrs(attrs), h.directory}
}

func (h naming) WithGroup(name string) slog.Handler {
	return naming{h.Handler.WithGroup(name), h.directory}
}
