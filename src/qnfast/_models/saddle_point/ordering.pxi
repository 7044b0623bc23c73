# An order of elimination that keeps a factor sparse (Amestoy, Davis and Duff, "An approximate
# minimum degree ordering algorithm"). It can pause once the factor is seen to cost too much.
#
# Eliminating a node, the pivot, joins all its neighbours into a clique. Those edges are not stored:
# the pivot becomes an "element", whose list holds the clique. A node that is still to be eliminated
# is a "variable", whose list holds its elements and its other neighbours. Variables with equal
# lists are merged into one, whose weight is their number.
import numpy as np

cimport cython
from libc.stdint cimport int64_t, uint64_t

from qnfast._numerics.random cimport scrambled

cdef const double READ_COST = 4  # multiplications charged for reading one entry of a list

cdef enum:
    NONE = -1
    VARIABLE, ELEMENT, GONE

cdef struct Node:
    int64_t first  # the node's list is lists[first:first + count]
    uint64_t key  # a hash of a variable's list
    int count, kind
    int weight  # 1 + the number of variables merged into this one
    int degree  # the weight of an element's clique, or a bound on that of a variable's neighbours
    int seen  # the last pivot whose clique contained this variable, or overlapped this element
    int outside  # the weight of this element's variables that are not in the clique of `seen`
    int before, after  # the links in the list of variables that have the same degree
    int leader  # the node that this one was merged into, or itself
    unsigned int turn  # pivots are eliminated in the order of their turns


@cython.final
cdef class MinimumDegree:
    cdef readonly double work  # the multiplications needed to factor the columns ordered so far
    cdef readonly double effort  # the cost of this ordering so far, counted in multiplications
    cdef readonly int remaining  # the total weight of the variables not yet eliminated
    cdef readonly object records  # `nodes`, as a structured array
    cdef Node[::1] nodes
    cdef int[::1] lists  # the lists of all nodes, end to end in lists[:used]
    cdef Py_ssize_t used
    cdef int[::1] by_degree  # by_degree[d] is the first variable of degree d, or NONE
    cdef int[::1] by_key  # a hash table: the last variable seen with each key, or NONE
    cdef int min_degree  # no variable has a lower degree
    cdef unsigned int turns  # the number of pivots so far

    def __init__(self, const Py_ssize_t[::1] starts, neighbours, double dense_degree):
        """Takes a symmetric CSR pattern without a diagonal. Nodes with more than dense_degree
        neighbours go last, and their lists are never read."""
        cdef int i, n = len(starts) - 1
        cdef Node sample
        cdef Node* node
        self.nodes = self.records = np.zeros(n, np.asarray(<Node[:1]>&sample).dtype)
        self.lists, self.used = np.array(neighbours, np.intc), len(neighbours)
        self.by_degree, self.by_key = np.full((2, n + 1), NONE, np.intc)
        for i in range(n):
            node = &self.nodes[i]
            node.first = starts[i]
            node.count = node.degree = starts[i + 1] - starts[i]
            node.weight, node.seen, node.leader = 1, NONE, i
            if node.degree > dense_degree:
                node.kind, node.turn = GONE, <unsigned int>n + node.degree
            else:
                node.kind = VARIABLE
                self.remaining += 1
                self._link(i)

    def advance(self, double max_work, double max_effort):
        """Eliminates variables until none remains, or `work` or `effort` exceeds its limit."""
        while self.remaining and self.work <= max_work and self.effort <= max_effort:
            if self.lists.shape[0] < self.used + self.remaining:  # makes room for any clique
                self.lists = np.pad(self.lists, (0, self.used + self.remaining))
            while self.by_degree[self.min_degree] == NONE:
                self.min_degree += 1
            self._eliminate(self.by_degree[self.min_degree])

    cdef void _link(self, int i) noexcept:
        cdef Node* node = &self.nodes[i]
        node.before, node.after = NONE, self.by_degree[node.degree]
        if node.after != NONE:
            self.nodes[node.after].before = i
        self.by_degree[node.degree] = i
        self.min_degree = min(self.min_degree, node.degree)

    cdef void _unlink(self, Node* node) noexcept:
        if node.after != NONE:
            self.nodes[node.after].before = node.before
        if node.before != NONE:
            self.nodes[node.before].after = node.after
        else:
            self.by_degree[node.degree] = node.after

    cdef void _eliminate(self, int p) noexcept:
        cdef Node* pivot = &self.nodes[p]
        cdef Node* node
        cdef Py_ssize_t k, first = self.used
        self._unlink(pivot)
        pivot.kind, pivot.degree, pivot.turn = GONE, 0, self.turns
        self.turns += 1
        self._gather_clique(p)
        for k in range(first, self.used):
            self._subtract_overlap(&self.nodes[self.lists[k]], p)
        for k in range(first, self.used):
            self._prune(self.lists[k], p)
        self.remaining -= pivot.weight
        pivot.kind, pivot.first, pivot.count = ELEMENT, first, 0
        for k in range(first, self.used):
            node = &self.nodes[self.lists[k]]
            if node.kind == VARIABLE:
                node.degree = min(<int64_t>node.degree + pivot.degree, self.remaining) - node.weight
                self._link(self.lists[k])
                self.lists[first + pivot.count] = self.lists[k]
                pivot.count += 1
        self.used = first + pivot.count
        for k in range(pivot.degree, pivot.degree + pivot.weight):  # the new columns' lengths
            self.work += 0.5 * k * k

    cdef void _gather_clique(self, int p) noexcept:
        """Appends the clique of pivot p to `lists`. The elements in p's list are absorbed."""
        cdef Py_ssize_t k, q
        cdef Node* node
        for k in range(self.nodes[p].first, self.nodes[p].first + self.nodes[p].count):
            node = &self.nodes[self.lists[k]]
            if node.kind == ELEMENT:
                node.kind = GONE
                for q in range(node.first, node.first + node.count):
                    self._join(self.lists[q], p)
            else:
                self._join(self.lists[k], p)

    cdef inline void _join(self, int i, int p) noexcept:
        cdef Node* node = &self.nodes[i]
        if node.kind == VARIABLE and node.seen != p:
            self._unlink(node)
            node.seen, node.key = p, 0
            self.nodes[p].degree += node.weight
            self.lists[self.used] = i
            self.used += 1

    cdef inline void _subtract_overlap(self, const Node* node, int p) noexcept:
        """For a variable in the clique of pivot p, takes its weight off its elements' `outside`."""
        cdef Py_ssize_t k
        cdef Node* element
        self.effort += 2 * READ_COST * node.count
        for k in range(node.first, node.first + node.count):
            element = &self.nodes[self.lists[k]]
            if element.kind == ELEMENT:
                if element.seen != p:
                    element.seen, element.outside = p, element.degree
                element.outside -= node.weight

    cdef void _prune(self, int i, int p) noexcept:
        """In the list of variable i, replaces all that the new element p covers by p. The degree
        that this sets does not yet count the clique of p."""
        cdef Node* node = &self.nodes[i]
        cdef Node* other
        cdef Py_ssize_t k, end = node.first + node.count
        cdef int64_t degree = 0
        node.count = 0
        for k in range(node.first, end):
            other = &self.nodes[self.lists[k]]
            if other.kind == ELEMENT and other.outside == 0:
                other.kind = GONE
            if other.kind == ELEMENT or other.kind == VARIABLE and other.seen != p:
                degree += other.outside if other.kind == ELEMENT else other.weight
                node.key += scrambled(self.lists[k] + 1)
                self.lists[node.first + node.count] = self.lists[k]
                node.count += 1
        self.lists[node.first + node.count] = p
        node.count += 1
        node.degree = min(node.degree, degree)
        if degree == 0:  # i has no neighbour outside the clique, so it can go with p at no cost
            self.nodes[p].degree -= node.weight
            self._merge(node, p)
            return
        # Lists with equal hashes are taken to be equal. A collision only makes the order worse.
        k = node.key % self.by_key.shape[0]
        other = &self.nodes[self.by_key[k] if self.by_key[k] != NONE else p]
        if other != node and other.kind == VARIABLE and other.seen == p and other.key == node.key:
            self._merge(node, self.by_key[k])
        else:
            self.by_key[k] = i

    cdef inline void _merge(self, Node* node, int leader) noexcept:
        node.kind, node.leader = GONE, leader
        self.nodes[leader].weight += node.weight
