!> A nonlinear program over a chain of nodes, as the interior point method sees it.
!>
!> Node k has a vector w of n entries. The first `n_states` of the next node must equal a function of it. The others
!> are the same at the next node, except that those past `n_lasting` are new where that node `renews` them.
!> Each constraint is g(w) >= 0 or g(w) = 0 at one node.
module dynowrap_staged_program
   use dynowrap_kinds, only: wp
   implicit none (type, external)
   private

   !> The constraints come in this order: bounds on free entries, other inequalities, equalities.
   type, public :: constraints_t
      integer :: n_bounds = 0, n_inequalities = 0, n = 0  !! Where each kind ends.
      integer, allocatable :: node(:)
      integer, allocatable :: row(:)                   !! The function of w that it limits, at whatever node.
      integer, allocatable :: first(:), columns(:)        !! The gradients, as compressed rows.
      real(wp), allocatable :: slopes(:)
   contains
      procedure, non_overridable :: reserve, append
   end type constraints_t

   type, public :: point_t
      real(wp), allocatable :: w(:, :)        !! (ld, nodes)
      real(wp), allocatable :: defects(:, :)  !! (n_states, nodes - 1) The function's value minus the next states.
      real(wp), allocatable :: g(:), slacks(:)
      real(wp) :: cost = 0
   end type point_t

   type, abstract, public :: staged_program_t
      integer :: n_states = 0, n_lasting = 0, n = 0, ld = 0, nodes = 0, n_rows = 0
      integer, allocatable :: renews(:)               !! (nodes) 1 or 0.
      integer, allocatable :: first_free(:), free(:)  !! The entries that are chosen at each node, as compressed rows.
      real(wp), allocatable :: shares(:)              !! (nodes) Of the horizon.
      !> (ld, n_states + 1 + n, nodes) Gradients of the next states and of the cost; the Hessian's lower triangle.
      real(wp), allocatable :: derivatives(:, :, :)
      type(constraints_t) :: constraints
   contains
      procedure(evaluate_interface), deferred :: evaluate
      !> May move the states of a finite point just evaluated, to lower its defects; it is then evaluated anew.
      procedure(evaluate_interface), deferred :: relax
      procedure(differentiate_interface), deferred :: differentiate
      procedure, non_overridable :: add_gradients, along
   end type staged_program_t

   abstract interface
      !> The cost, the defects and g at `point%w`.
      subroutine evaluate_interface(self, point, finite)
         import :: point_t, staged_program_t
         implicit none (type, external)
         class(staged_program_t), intent(inout) :: self
         type(point_t), intent(inout) :: point
         logical, intent(inout) :: finite
      end subroutine evaluate_interface

      !> At the point evaluated last, for the Lagrangian cost_weight*cost + costates.defects - multipliers.g.
      subroutine differentiate_interface(self, cost_weight, costates, multipliers)
         import :: staged_program_t, wp
         implicit none (type, external)
         class(staged_program_t), intent(inout) :: self
         real(wp), intent(in) :: cost_weight
         real(wp), contiguous, intent(in) :: costates(:, :), multipliers(:)
      end subroutine differentiate_interface
   end interface
contains
   subroutine reserve(self, constraints, entries)
      class(constraints_t), intent(out) :: self
      integer, intent(in) :: constraints, entries

      allocate (self%node(constraints), self%row(constraints), self%first(constraints + 1), self%columns(entries), &
                source=1)
      allocate (self%slopes(entries), source=0.0_wp)
   end subroutine reserve

   pure subroutine append(self, node, row, columns)
      class(constraints_t), intent(inout) :: self
      integer, intent(in) :: node, row
      integer, intent(in) :: columns(:)  !! Rising.

      self%n = self%n + 1
      self%node(self%n) = node
      self%row(self%n) = row
      self%first(self%n + 1) = self%first(self%n) + size(columns)
      self%columns(self%first(self%n):self%first(self%n + 1) - 1) = columns
   end subroutine append

   !> The gradient of cost_weight*cost - multipliers.g, node by node.
   pure subroutine add_gradients(self, cost_weight, multipliers, gradient)
      class(staged_program_t), intent(in) :: self
      real(wp), intent(in) :: cost_weight, multipliers(self%constraints%n)
      real(wp), intent(out) :: gradient(self%ld, self%nodes)
      integer :: k, c, i

      do k = 1, self%nodes
         !$omp simd
         do i = 1, self%ld
            gradient(i, k) = cost_weight*self%derivatives(i, self%n_states + 1, k)
         end do
      end do
      associate (constraints => self%constraints)
         do c = 1, constraints%n
            k = constraints%node(c)
            do i = constraints%first(c), constraints%first(c + 1) - 1
               gradient(constraints%columns(i), k) = gradient(constraints%columns(i), k) &
                                                     - multipliers(c)*constraints%slopes(i)
            end do
         end do
      end associate
   end subroutine add_gradients

   !> The change of each constraint along a step, to first order.
   pure subroutine along(self, step, changes)
      class(staged_program_t), intent(in) :: self
      real(wp), intent(in) :: step(self%ld, self%nodes)
      real(wp), intent(out) :: changes(self%constraints%n)
      integer :: c, i

      associate (constraints => self%constraints)
         do c = 1, constraints%n
            changes(c) = 0
            do i = constraints%first(c), constraints%first(c + 1) - 1
               changes(c) = changes(c) + constraints%slopes(i)*step(constraints%columns(i), constraints%node(c))
            end do
         end do
      end associate
   end subroutine along
end module dynowrap_staged_program
