# An order of elimination that keeps a factor sparse (Amestoy, Davis and Duff, "An approximate
# minimum degree ordering algorithm"). It can pause once the factor is seen to cost too much.
#
# To eliminate a node joins all its neighbours to each other. Those edges are not stored: the node
# stays as an element, whose list is that clique. A node that is still to be eliminated is a variable,
# whose list has its elements and its other neighbours. Variables with equal lists are merged.
import numpy as np

cimport cython
from libc.math cimport sqrt
from libc.stdint cimport int64_t, uint64_t

from qnfast._numerics.random cimport scrambled

cdef const double DENSE_DEGREE = 10  # times sqrt(nodes): such a node goes last, and is never read
cdef const double READ_COST = 4  # of an entry of a list, in multiplications

cdef enum:
    NONE = -1
    VARIABLE, ELEMENT, GONE

cdef struct Node:
    int64_t first  # its list is lists[first:first + count]
    uint64_t key  # a hash of a variable's list
    int count, kind
    int size  # the variables that have been merged into it, with itself
    int degree  # a bound on the total size of a variable's neighbours; an element's clique's size
    int seen  # the last pivot whose clique held this variable, or met this element
    int outside  # the size of the part of an element that lies outside that clique
    int before, after  # among the variables of its degree
    int leader  # the node that it is eliminated with
    unsigned int turn  # of a pivot


@cython.final
cdef class MinimumDegree:
    cdef readonly double work  # multiplications of a factorization, in the columns so far
    cdef readonly double effort  # of the ordering itself so far, in the same units
    cdef readonly int left  # variables
    cdef Node[::1] nodes
    cdef int[::1] lists
    cdef int[::1] by_degree, by_key  # a variable that has each, or NONE
    cdef Py_ssize_t used  # of the lists
    cdef int least  # no variable has a lower degree
    cdef unsigned int turns

    def __init__(self, const Py_ssize_t[::1] starts, neighbours):
        """A symmetric pattern without a diagonal, in the form of CSR."""
        cdef int i, n = len(starts) - 1
        cdef Node sample
        cdef Node* node
        self.nodes = np.zeros(n, np.asarray(<Node[:1]>&sample).dtype)
        self.lists, self.used = np.array(neighbours, np.intc), len(neighbours)
        self.by_degree, self.by_key = np.full((2, n + 1), NONE, np.intc)
        for i in range(n):
            node = &self.nodes[i]
            node.first = starts[i]
            node.count = node.degree = starts[i + 1] - starts[i]
            node.size, node.seen, node.leader = 1, NONE, i
            if node.degree > DENSE_DEGREE * sqrt(n):
                node.kind, node.turn = GONE, <unsigned int>n + node.degree
            else:
                node.kind = VARIABLE
                self.left += 1
                self._link(i)

    def advance(self, double work, double effort):
        """Until no variable is left, or one of the two figures has passed its limit."""
        while self.left and self.work <= work and self.effort <= effort:
            if self.lists.shape[0] < self.used + self.left:  # room for any clique
                self.lists = np.pad(self.lists, (0, self.used + self.left))
            while self.by_degree[self.least] == NONE:
                self.least += 1
            self._eliminate(self.by_degree[self.least])

    def order(self):
        """The nodes, first to last, once no variable is left."""
        nodes = np.asarray(self.nodes)
        leaders = nodes["leader"]
        while not np.array_equal(higher := leaders[leaders], leaders):
            leaders = higher
        follows = leaders != np.arange(len(leaders))
        return np.argsort(2 * nodes["turn"][leaders].astype(np.int64) + follows, kind="stable")

    cdef void _link(self, int i) noexcept:
        cdef Node* node = &self.nodes[i]
        node.before, node.after = NONE, self.by_degree[node.degree]
        if node.after != NONE:
            self.nodes[node.after].before = i
        self.by_degree[node.degree] = i
        self.least = min(self.least, node.degree)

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
            self._meet_elements(&self.nodes[self.lists[k]], p)
        for k in range(first, self.used):
            self._prune(self.lists[k], p)
        self.left -= pivot.size
        pivot.kind, pivot.first, pivot.count = ELEMENT, first, 0
        for k in range(first, self.used):
            node = &self.nodes[self.lists[k]]
            if node.kind == VARIABLE:
                node.degree = min(<int64_t>node.degree + pivot.degree, self.left) - node.size
                self._link(self.lists[k])
                self.lists[first + pivot.count] = self.lists[k]
                pivot.count += 1
        self.used = first + pivot.count
        for k in range(pivot.degree, pivot.degree + pivot.size):  # the length of each column
            self.work += 0.5 * k * k

    cdef void _gather_clique(self, int p) noexcept:
        """Appends the pivot's neighbours to the lists. It absorbs its elements."""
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
            self.nodes[p].degree += node.size
            self.lists[self.used] = i
            self.used += 1

    cdef inline void _meet_elements(self, const Node* node, int p) noexcept:
        cdef Py_ssize_t k
        cdef Node* element
        self.effort += 2 * READ_COST * node.count
        for k in range(node.first, node.first + node.count):
            element = &self.nodes[self.lists[k]]
            if element.kind == ELEMENT:
                if element.seen != p:
                    element.seen, element.outside = p, element.degree
                element.outside -= node.size

    cdef void _prune(self, int i, int p) noexcept:
        """Puts the new element in a variable's list, in place of all that it covers. The degree
        leaves out that element's share."""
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
                degree += other.outside if other.kind == ELEMENT else other.size
                node.key += scrambled(self.lists[k] + 1)
                self.lists[node.first + node.count] = self.lists[k]
                node.count += 1
        self.lists[node.first + node.count] = p
        node.count += 1
        node.degree = min(node.degree, degree)
        if degree == 0:  # it has no neighbour outside the clique, so it adds no fill
            self.nodes[p].degree -= node.size
            self._merge(node, p)
            return
        # Equal keys stand for equal lists. A collision could only make the order a little worse.
        k = node.key % self.by_key.shape[0]
        other = &self.nodes[self.by_key[k] if self.by_key[k] != NONE else p]
        if other != node and other.kind == VARIABLE and other.seen == p and other.key == node.key:
            self._merge(node, self.by_key[k])
        else:
            self.by_key[k] = i

    cdef inline void _merge(self, Node* node, int leader) noexcept:
        node.kind, node.leader = GONE, leader
        self.nodes[leader].size += node.size
