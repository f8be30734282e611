package dialog

// An expiryQueue has the records that only subscriptions keep alive, with the first to end on top.
// It is a [container/heap.Interface].
type expiryQueue []*record

func (q expiryQueue) Len() int           { return len(q) }
func (q expiryQueue) Less(i, j int) bool { return q[i].ends.Before(q[j].ends) }

func (q expiryQueue) Swap(i, j int) {
	q[i], q[j] = q[j], q[i]
	q[i].queued, q[j].queued = i+1, j+1
}

func (q *expiryQueue) Push(item any) {
	r := item.(*record)
	*q = append(*q, r)
	r.queued = len(*q)
}

func (q *expiryQueue) Pop() any {
	last := len(*q) - 1
	r := (*q)[last]
	(*q)[last], *q = nil, (*q)[:last]
	r.queued = 0
	return r
}
