!> A model's differential equations together with their first- and second-order sensitivity equations.
module dynowrap_sensitivity_equations
   use dynowrap_jets, only: jet_width, push
   use dynowrap_kinds, only: wp
   use dynowrap_model, only: model_t
   use dynowrap_monitor, only: monitor_t
   use dynowrap_status, only: status_ok, status_too_large
   use dynowrap_system, only: system_t
   implicit none (type, external)
   private

   !> y is the jet of the states, column after column, and then that of the integral, if there is an integrand.
   type, extends(system_t), public :: sensitivity_equations_t
      class(model_t), pointer :: dynamics => null(), integrand => null()  !! Of t, x and p.
      class(monitor_t), pointer :: monitor => null()
      integer :: unknowns = 0
      real(wp), allocatable :: inputs(:, :)  !! The jet of t, x and p; the caller sets the rows of p.
      !> The equations see only times within it, so that a jump at either end of a step stays outside the step.
      real(wp) :: window(2) = [-huge(1.0_wp), huge(1.0_wp)]
   contains
      procedure :: set_order
      procedure :: apply
      procedure :: rhs
      procedure :: jacobian
   end type sensitivity_equations_t
contains
   subroutine set_order(self, order, algebraic, status)
      class(sensitivity_equations_t), intent(inout) :: self
      integer, intent(in) :: order, algebraic
      integer, intent(out) :: status
      integer :: width

      width = jet_width(self%unknowns, order)
      call self%set_shape(self%dynamics%n_out, status, algebraic, width, merge(width, 0, associated(self%integrand)))
      if (status /= status_ok) return
      if (allocated(self%inputs)) deallocate (self%inputs)
      allocate (self%inputs(self%dynamics%n_in, width), source=0.0_wp, stat=status)
      if (status /= 0) status = status_too_large
   end subroutine set_order

   !> The jet of any model of t, x and p.
   recursive subroutine apply(self, model, t, states, outputs, status)
      class(sensitivity_equations_t), intent(inout) :: self
      class(model_t), intent(inout) :: model
      real(wp), intent(in) :: t, states(self%block, self%copies)
      real(wp), intent(out) :: outputs(model%n_out, self%copies)
      integer, intent(out) :: status

      self%inputs(1, 1) = t
      self%inputs(2:1 + self%block, :) = states
      call push(model, self%unknowns, self%inputs, outputs, status)
      ! With many unknowns, or a slow callback, a few steps would outlast the user's patience.
      if (status == status_ok .and. (self%n > 1000 .or. .not. model%exact)) call self%monitor%poll(status)
   end subroutine apply

   recursive subroutine rhs(self, t, y, f, status)
      class(sensitivity_equations_t), intent(inout) :: self
      real(wp), intent(in) :: t
      real(wp), contiguous, intent(in) :: y(:)
      real(wp), contiguous, intent(out) :: f(:)
      integer, intent(out) :: status

      call self%apply(self%dynamics, inside(self, t), y, f, status)
      if (status /= status_ok .or. .not. associated(self%integrand)) return
      call self%apply(self%integrand, inside(self, t), y, f(self%block*self%copies + 1:), status)
   end subroutine rhs

   recursive subroutine jacobian(self, t, y, f, matrix, status)
      class(sensitivity_equations_t), intent(inout) :: self
      real(wp), intent(in) :: t
      real(wp), contiguous, intent(in) :: y(:), f(:)
      real(wp), contiguous, intent(out) :: matrix(:, :)
      integer, intent(out) :: status
      real(wp) :: slope(min(self%block, size(f))), by_inputs(self%block, self%dynamics%n_in)

      call self%dynamics%jacobian([inside(self, t), y(:self%block), self%inputs(2 + self%block:, 1)], slope, &
                                  by_inputs, status)
      matrix = by_inputs(:, 2:1 + self%block)
   end subroutine jacobian

   pure real(wp) function inside(self, t)
      class(sensitivity_equations_t), intent(in) :: self
      real(wp), intent(in) :: t

      inside = min(max(t, self%window(1)), self%window(2))
   end function inside
end module dynowrap_sensitivity_equations
