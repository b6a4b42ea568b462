!> A performance index of a dynamic system's response, as a function of its unknown initial states and parameters.
module dynowrap_response_index
   use dynowrap_jets, only: jet_width, pair_column, push
   use dynowrap_kinds, only: wp, all_finite
   use dynowrap_model, only: model_t
   use dynowrap_sensitivity_equations, only: sensitivity_equations_t
   use dynowrap_status, only: status_ok, status_not_finite, status_too_large
   implicit none (type, external)
   private

   !> Extensions say how to integrate, and what the index is.
   type, abstract, extends(model_t), public :: response_index_t
      type(sensitivity_equations_t) :: equations
      class(model_t), pointer :: initial => null()  !! The initial state as a function of p, if it is one.
      integer :: algebraic = 0
      real(wp), allocatable :: given(:)             !! The initial state, then p.
      integer, allocatable :: places(:)             !! (unknowns) In `given`.
      logical, allocatable :: logarithmic(:)        !! (unknowns) Whether the unknown is the entry's logarithm.
   contains
      procedure(integrate_interface), deferred :: integrate
      procedure :: set_unknowns, index_jet
      procedure :: evaluate, sparse_jacobian, hessian
   end type response_index_t

   abstract interface
      recursive subroutine integrate_interface(self, y, total, status)
         import :: response_index_t, wp
         implicit none (type, external)
         class(response_index_t), intent(inout) :: self
         real(wp), contiguous, intent(inout) :: y(:)  !! The start of `equations`; scratch afterwards.
         real(wp), intent(out) :: total(:)            !! The jet of the index.
         integer, intent(out) :: status
      end subroutine integrate_interface
   end interface
contains
   subroutine set_unknowns(self, given, places, logarithmic)
      class(response_index_t), intent(inout) :: self
      real(wp), intent(in) :: given(:)
      integer, intent(in) :: places(:)
      logical, intent(in) :: logarithmic(:)

      self%given = given
      self%places = places
      self%logarithmic = logarithmic
      self%equations%unknowns = size(places)
   end subroutine set_unknowns

   recursive subroutine index_jet(self, x, order, total, status)
      class(response_index_t), intent(inout) :: self
      real(wp), intent(in) :: x(:)
      integer, intent(in) :: order
      real(wp), intent(out) :: total(:)
      integer, intent(out) :: status
      real(wp), allocatable :: y(:)
      integer :: n, column

      total = 0
      call self%equations%set_order(order, self%algebraic, status)
      if (status /= status_ok) return
      allocate (y(self%equations%n), source=0.0_wp, stat=status)
      if (status /= 0) then
         status = status_too_large
         return
      end if
      n = self%equations%block
      associate (start => self%equations%inputs(2:, :))
         call seed(self, x, order, start)
         if (associated(self%initial)) call push(self%initial, size(x), start(n + 1:, :), start(:n, :), status)
         do column = 1, size(start, 2)
            y((column - 1)*n + 1:column*n) = start(:n, column)
         end do
      end associate
      if (status == status_ok) call self%integrate(y, total, status)
      if (status == status_ok .and. .not. all_finite(total)) status = status_not_finite
   end subroutine index_jet

   !> The nonzero entries of the jet of the initial state and p.
   pure subroutine seed(self, x, order, start)
      class(response_index_t), intent(in) :: self
      real(wp), intent(in) :: x(:)
      integer, intent(in) :: order
      real(wp), intent(inout) :: start(:, :)
      integer :: j

      start(:, 1) = self%given
      do j = 1, size(x)
         associate (row => start(self%places(j), :))
            row(1) = x(j)
            if (order >= 1) row(1 + j) = 1
            if (.not. self%logarithmic(j)) cycle
            row(1) = exp(x(j))
            if (order >= 1) row(1 + j) = row(1)
            if (order >= 2) row(pair_column(size(x), j, j)) = row(1)
         end associate
      end do
   end subroutine seed

   recursive subroutine evaluate(self, x, y, status)
      class(response_index_t), intent(inout) :: self
      real(wp), intent(in) :: x(:)
      real(wp), intent(out) :: y(:)
      integer, intent(out) :: status

      call self%index_jet(x, 0, y, status)
   end subroutine evaluate

   recursive subroutine sparse_jacobian(self, x, y, entries, status)
      class(response_index_t), intent(inout) :: self
      real(wp), intent(in) :: x(:)
      real(wp), intent(out) :: y(:), entries(:)
      integer, intent(out) :: status
      real(wp) :: total(1 + size(x))

      call self%index_jet(x, 1, total, status)
      y = total(1)
      entries = total(2:)
   end subroutine sparse_jacobian

   recursive subroutine hessian(self, x, weights, matrix, status)
      class(response_index_t), intent(inout) :: self
      real(wp), intent(in) :: x(:), weights(:)
      real(wp), intent(out) :: matrix(:, :)
      integer, intent(out) :: status
      real(wp) :: total(jet_width(size(x), 2))
      integer :: j

      call self%index_jet(x, 2, total, status)
      do j = 1, size(x)
         matrix(:j, j) = weights(1)*total(pair_column(size(x), 1, j):pair_column(size(x), j, j))
         matrix(j, :j - 1) = matrix(:j - 1, j)
      end do
   end subroutine hessian
end module dynowrap_response_index
