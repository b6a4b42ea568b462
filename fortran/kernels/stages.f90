!> The sizes of a chain of nodes, as the Riccati recursion takes them.
module dynowrap_stages
   use, intrinsic :: iso_c_binding, only: c_int
   implicit none (type, external)
   private

   !> Of one node's n entries, the first `n_mapped` are a function of the node before, and the others up to `n_kept` are
   !> copies of its entries. The rest are chosen here if the list of free entries has them, and are otherwise fixed.
   type, bind(c), public :: stage_t
      integer(c_int) :: n, n_mapped, n_kept, first_free, last_free
   end type stage_t

   !> The extents of the arrays, in which each node is padded with zeros to the largest.
   type, bind(c), public :: extents_t
      integer(c_int) :: ld, n_states, n, nodes, n_free, n_variables
   end type extents_t
end module dynowrap_stages
