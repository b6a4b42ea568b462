!> A performance index of a dynamic system's response, as a function of its unknown initial states and parameters.
module dynowrap_response_index
   use dynowrap_description, only: description_t, start_t
   use dynowrap_dynamic_problem, only: plan_t
   use dynowrap_formulated, only: formulated_t
   use dynowrap_jets, only: jet_width, pair_column
   use dynowrap_kinds, only: wp, all_finite
   use dynowrap_model, only: model_t
   use dynowrap_monitor, only: monitor_t
   use dynowrap_status, only: status_ok, status_not_finite, status_too_large
   implicit none (type, external)
   private

   !> The unknowns are the free initial states, then the free parameters. Extensions say how to integrate, and what
   !> the index is.
   type, abstract, extends(model_t), public :: response_index_t
      type(formulated_t) :: problem
      type(plan_t) :: plan
      class(monitor_t), pointer :: monitor => null()
      integer, allocatable :: places(:)       !! Of each unknown in the plan's p.
      logical, allocatable :: logarithmic(:)  !! Whether it is that entry's logarithm.
   contains
      procedure(integrate_interface), deferred :: integrate
      procedure :: begin, move_to, evaluate, sparse_jacobian, hessian
   end type response_index_t

   abstract interface
      !> The jet of the index for the plan.
      recursive subroutine integrate_interface(self, total, status)
         import :: response_index_t, wp
         implicit none (type, external)
         class(response_index_t), target, intent(inout) :: self
         real(wp), intent(out) :: total(:)
         integer, intent(out) :: status
      end subroutine integrate_interface
   end interface
contains
   subroutine begin(self, description, start, free_p, monitor)
      class(response_index_t), intent(inout) :: self
      type(description_t), target, intent(in) :: description
      type(start_t), intent(in) :: start
      logical, intent(in) :: free_p(:)
      class(monitor_t), target, intent(inout) :: monitor
      integer :: i

      call self%problem%describe(description)
      call self%problem%begin(start, self%plan)
      self%monitor => monitor
      self%exact = description%is_exact()
      self%places = [(i, i=description%n_p + 1, size(self%plan%p)), pack([(i, i=1, description%n_p)], free_p)]
      self%logarithmic = [start%x0%logarithmic(self%problem%free_x0), pack(start%p%logarithmic, free_p)]
      self%plan%unknowns = size(self%places)
   end subroutine begin

   !> Give the plan the unknowns' values, and their derivatives up to an order.
   subroutine move_to(self, x, order, status)
      class(response_index_t), intent(inout) :: self
      real(wp), intent(in) :: x(:)
      integer, intent(in) :: order
      integer, intent(out) :: status
      real(wp) :: slope
      integer :: j

      if (allocated(self%plan%seeds)) deallocate (self%plan%seeds)
      allocate (self%plan%seeds(size(self%plan%p), jet_width(size(x), order) - 1), source=0.0_wp, stat=status)
      if (status /= 0) status = status_too_large
      do j = 1, merge(size(x), 0, status == status_ok)
         associate (entry => self%plan%p(self%places(j)), seeds => self%plan%seeds(self%places(j), :))
            entry = x(j)
            if (self%logarithmic(j)) entry = exp(x(j))
            slope = merge(entry, 1.0_wp, self%logarithmic(j))
            if (order >= 1) seeds(j) = slope
            if (order >= 2 .and. self%logarithmic(j)) seeds(pair_column(size(x), j, j) - 1) = slope
         end associate
      end do
   end subroutine move_to

   recursive subroutine index_jet(self, x, order, total, status)
      class(response_index_t), intent(inout) :: self
      real(wp), intent(in) :: x(:)
      integer, intent(in) :: order
      real(wp), intent(out) :: total(:)
      integer, intent(out) :: status

      total = 0
      call self%move_to(x, order, status)
      if (status == status_ok) call self%integrate(total, status)
      if (status == status_ok .and. .not. all_finite(total)) status = status_not_finite
   end subroutine index_jet

   recursive subroutine evaluate(self, x, y, status)
      class(response_index_t), intent(inout) :: self
      real(wp), intent(in) :: x(:)
      real(wp), intent(out) :: y(:)
      integer, intent(out) :: status

      call index_jet(self, x, 0, y, status)
   end subroutine evaluate

   recursive subroutine sparse_jacobian(self, x, y, entries, status)
      class(response_index_t), intent(inout) :: self
      real(wp), intent(in) :: x(:)
      real(wp), intent(out) :: y(:), entries(:)
      integer, intent(out) :: status
      real(wp) :: total(1 + size(x))

      call index_jet(self, x, 1, total, status)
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

      call index_jet(self, x, 2, total, status)
      do j = 1, size(x)
         matrix(:j, j) = weights(1)*total(pair_column(size(x), 1, j):pair_column(size(x), j, j))
         matrix(j, :j - 1) = matrix(:j - 1, j)
      end do
   end subroutine hessian
end module dynowrap_response_index
