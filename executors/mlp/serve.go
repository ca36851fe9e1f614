package mlp

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/hypha-host/hypha/executors/mlp/internal/matrix"
	"github.com/hypha-host/hypha/sdk"
)

// The limits of one request.
const (
	maxBody     = 16 << 20
	maxRows     = 4096
	maxValues   = maxBody / 2 // as many as a body of plain numbers can hold
	maxGenerate = 1 << 16

	// grace lets replies finish within the five seconds that a task has to stop.
	grace = 3 * time.Second
)

// serve answers requests with the checkpoint until ctx ends.
func serve(ctx context.Context, task sdk.Task, name string) error {
	c, err := loadCheckpoint(filepath.Join(task.WorkDir, name))
	if err != nil {
		return err
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", net.JoinHostPort("127.0.0.1", strconv.Itoa(task.Port)))
	if err != nil {
		return err
	}
	_, log := sdk.Output(ctx)
	fmt.Fprintf(log, "serving %s on %s\n", name, listener.Addr())
	server := &http.Server{Handler: c.handler(), ReadHeaderTimeout: time.Minute}
	stopped := make(chan error, 1)
	go func() { stopped <- server.Serve(listener) }()
	select {
	case err := <-stopped:
		return errors.Join(err, server.Close())
	case <-ctx.Done():
	}
	finishing, cancel := context.WithTimeout(context.WithoutCancel(ctx), grace)
	defer cancel()
	if server.Shutdown(finishing) != nil {
		server.Close()
	}
	if err := <-stopped; !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return context.Cause(ctx)
}

func (c *checkpoint) handler() http.Handler {
	route, answer := "/predict", c.predict
	about := map[string]any{"model": "classifier", "inputs": c.inputs(), "classes": c.outputs()}
	if c.context() > 0 {
		route, answer = "/generate", c.complete
		about = map[string]any{"model": "language", "context": c.context()}
	}
	if c.recipe != nil {
		about["columns"] = c.recipe.names()
	}
	about["route"] = "POST " + route

	mux := http.NewServeMux()
	mux.HandleFunc("GET /{$}", func(w http.ResponseWriter, _ *http.Request) { reply(w, http.StatusOK, about) })
	mux.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) {
		reply(w, http.StatusNotFound, map[string]string{"error": "this model answers POST " + route})
	})
	mux.HandleFunc("POST "+route, func(w http.ResponseWriter, r *http.Request) {
		r.Body = http.MaxBytesReader(w, r.Body, maxBody)
		if err := answer(w, r); err != nil {
			reply(w, http.StatusBadRequest, map[string]string{"error": err.Error()})
		}
	})
	return mux
}

func reply(w http.ResponseWriter, status int, body any) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // the client has gone, and cannot be told
}

// decodeRequest takes an empty body for an empty object.
func decodeRequest(r *http.Request, into any, example string) error {
	decoder := json.NewDecoder(r.Body)
	decoder.DisallowUnknownFields()
	var tooLarge *http.MaxBytesError
	switch err := decoder.Decode(into); {
	case errors.As(err, &tooLarge):
		return fmt.Errorf("the request is over the limit of %d bytes", maxBody)
	case err != nil && !errors.Is(err, io.EOF):
		return fmt.Errorf("%w; send JSON such as %s", err, example)
	}
	return nil
}

type prediction struct {
	Label         int       `json:"label"`
	Class         string    `json:"class,omitempty"`
	Probabilities []float32 `json:"probabilities"`
}

const rowsExample = `{"inputs": [[0, 1, 2], [3, 4, 5]]}`

// requestedRows takes a list under "inputs", or one raw row by itself.
func (c *checkpoint) requestedRows(r *http.Request) ([]any, error) {
	var request struct {
		Inputs []any `json:"inputs"`
	}
	if c.recipe == nil {
		err := decodeRequest(r, &request, rowsExample)
		return request.Inputs, err
	}
	var body map[string]any
	if err := decodeRequest(r, &body, `{"inputs": [{"COLUMN": VALUE, ...}]}`); err != nil || len(body) == 0 {
		return nil, err
	}
	for key, value := range body {
		if rows, isList := value.([]any); isList && len(body) == 1 && strings.EqualFold(key, "inputs") {
			return rows, nil
		} else if raw, isRow := value.(map[string]any); isRow && len(body) == 1 && key == "inputs" {
			return []any{raw}, nil
		}
	}
	return []any{body}, nil
}

// appendRow takes a raw row as an object. A list is a row as the dataset has
// it: flat or nested, and with pixels from 0 to 255.
func (c *checkpoint) appendRow(values []float32, i int, row any) ([]float32, error) {
	if raw, isRaw := row.(map[string]any); isRaw && c.recipe != nil {
		values, err := c.recipe.appendRow(values, raw)
		if err != nil {
			return nil, fmt.Errorf("row %d of inputs: %w", i, err)
		}
		return values, nil
	}
	values, ok := appendNumbers(values, row, c.scale)
	if !ok || len(values) != (i+1)*c.inputs() {
		return nil, fmt.Errorf("row %d of inputs is not %d numbers; send a list of rows, as in %s", i, c.inputs(), rowsExample)
	}
	return values, nil
}

func (c *checkpoint) predict(w http.ResponseWriter, r *http.Request) error {
	rows, err := c.requestedRows(r)
	if err != nil {
		return err
	}
	if n := len(rows); n == 0 || n > maxRows {
		return fmt.Errorf("inputs has %d rows; send 1 to %d, as in %s", n, maxRows, rowsExample)
	}
	var values []float32
	for i, row := range rows {
		if values, err = c.appendRow(values, i, row); err != nil {
			return err
		}
		if len(values) > maxValues {
			return fmt.Errorf("the rows give over %d inputs; send fewer at a time", maxValues)
		}
	}
	p := c.newPass()
	p.input = matrix.Of(values, len(rows), c.inputs())
	probabilities := p.forward()
	if firstNotFinite(probabilities.Data) >= 0 {
		return errors.New("the inputs are too large for float32 arithmetic")
	}
	predictions := make([]prediction, len(rows))
	for j := range predictions {
		answer := &predictions[j]
		if answer.Label = likeliest(probabilities, j); answer.Label < len(c.classes) {
			answer.Class = c.classes[answer.Label]
		}
		for i := range probabilities.Rows {
			answer.Probabilities = append(answer.Probabilities, probabilities.Row(i)[j])
		}
	}
	reply(w, http.StatusOK, map[string]any{"predictions": predictions})
	return nil
}

// appendNumbers flattens nested lists, and reports whether they held only numbers.
func appendNumbers(dst []float32, value any, scale float32) (_ []float32, ok bool) {
	switch value := value.(type) {
	case float64:
		return append(dst, float32(value)*scale), true
	case []any:
		for _, inner := range value {
			if dst, ok = appendNumbers(dst, inner, scale); !ok {
				return nil, false
			}
		}
		return dst, true
	}
	return nil, false
}

// complete streams the text that follows a prompt.
func (c *checkpoint) complete(w http.ResponseWriter, r *http.Request) error {
	request := struct {
		Prompt      string  `json:"prompt"`
		MaxTokens   int     `json:"max_tokens"` // a token is a byte
		Temperature float64 `json:"temperature"`
		Seed        uint64  `json:"seed"`
	}{"", sampleBytes, sampleTemperature, rand.Uint64()}
	if err := decodeRequest(r, &request, `{"prompt": "The ", "max_tokens": 400, "temperature": 0.7, "seed": 1}`); err != nil {
		return err
	}
	if request.MaxTokens < 1 || request.MaxTokens > maxGenerate || request.Temperature < 0 {
		return fmt.Errorf("max_tokens must be from 1 to %d, and temperature 0 or more", maxGenerate)
	}
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	stream := http.NewResponseController(w)
	for character := range c.generate(request.Prompt, request.MaxTokens, request.Temperature, request.Seed) {
		if _, err := io.WriteString(w, character); err != nil || stream.Flush() != nil || r.Context().Err() != nil {
			break // the client has gone
		}
	}
	return nil
}
