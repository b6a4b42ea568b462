!> A model together with the derivatives of its state by the unknowns of a fit.
module dynowrap_fit_sensitivity
   use dynowrap_kinds, only: wp
   use dynowrap_model, only: model_t
   use dynowrap_status, only: status_ok
   use dynowrap_system, only: system_t
   implicit none (type, external)
   private

   !> y is the state, then its derivative by each unknown. Every model takes `point`: t, x, u and p.
   type, extends(system_t), public :: sensitivity_t
      class(model_t), pointer :: dynamics => null()
      real(wp), allocatable :: point(:)
      integer, allocatable :: unknown_at(:)   !! For each entry of `point`: the unknown that this parameter is, or 0.
      real(wp), allocatable :: inputs(:, :)   !! (m, degree + 1) u in powers of the fraction of the piece.
      real(wp) :: piece(2) = 0                !! The breakpoints before and after the present time.
   contains
      procedure :: rhs
      procedure :: jacobian
      procedure :: place, inside, push, input_rates
   end type sensitivity_t
contains
   pure subroutine place(self, t, x)
      class(sensitivity_t), intent(inout) :: self
      real(wp), intent(in) :: t, x(:)
      real(wp) :: fraction
      integer :: j

      self%point(1) = t
      self%point(2:self%block + 1) = x(:self%block)
      if (size(self%inputs) == 0) return
      fraction = (t - self%piece(1))/max(self%piece(2) - self%piece(1), tiny(t))
      associate (u => self%point(self%block + 2:self%block + 1 + size(self%inputs, 1)))
         u = self%inputs(:, size(self%inputs, 2))
         do j = size(self%inputs, 2) - 1, 1, -1
            u = u*fraction + self%inputs(:, j)
         end do
      end associate
   end subroutine place

   pure function input_rates(self, t) result(rates)
      class(sensitivity_t), intent(in) :: self
      real(wp), intent(in) :: t
      real(wp) :: rates(size(self%inputs, 1)), length
      integer :: j

      length = max(self%piece(2) - self%piece(1), tiny(t))
      rates = 0
      do j = size(self%inputs, 2), 2, -1
         rates = rates*(t - self%piece(1))/length + (j - 1)*self%inputs(:, j)/length
      end do
   end function input_rates

   !> t, kept a few roundings away from the breakpoints so that a step in the model is seen from this side.
   pure real(wp) function inside(self, t)
      class(sensitivity_t), intent(in) :: self
      real(wp), intent(in) :: t
      real(wp) :: margin(2)

      margin = min(4*epsilon(t)*abs(self%piece) + tiny(t), (self%piece(2) - self%piece(1))/2)
      inside = min(max(t, self%piece(1) + margin(1)), self%piece(2) - margin(2))
   end function inside

   !> A model's values, and their derivatives by the unknowns, at (t, y).
   recursive subroutine push(self, model, t, y, pushed, status, motion, rate)
      class(sensitivity_t), intent(inout) :: self
      class(model_t), intent(inout) :: model
      real(wp), intent(in) :: t, y(self%block, self%copies)
      real(wp), intent(out) :: pushed(model%n_out, self%copies)
      integer, intent(out) :: status
      real(wp), intent(in), optional :: motion(:)  !! The rates of change of t, x and u,
      real(wp), intent(out), optional :: rate(:)   !! and the rates of the values that follow from them.
      real(wp) :: entries(size(model%rows))
      integer :: j, k, row, column

      call self%place(t, y(:, 1))
      if (self%copies == 1) then
         call model%evaluate(self%point, pushed(:, 1), status)
         return
      end if
      if (.not. model%exact) entries = 0
      pushed = 0
      call model%sparse_jacobian(self%point, pushed(:, 1), entries, status)
      if (present(rate)) rate = 0
      do k = 1, size(entries)
         row = model%rows(k)
         column = model%columns(k)
         if (column > 1 .and. column <= self%block + 1) then
            do j = 2, self%copies
               pushed(row, j) = pushed(row, j) + entries(k)*y(column - 1, j)
            end do
         else if (self%unknown_at(column) > 0) then
            pushed(row, self%unknown_at(column) + 1) = pushed(row, self%unknown_at(column) + 1) + entries(k)
         end if
         if (.not. present(rate)) cycle
         if (column <= size(motion)) rate(row) = rate(row) + entries(k)*motion(column)
      end do
   end subroutine push

   recursive subroutine rhs(self, t, y, f, status)
      class(sensitivity_t), intent(inout) :: self
      real(wp), intent(in) :: t
      real(wp), contiguous, intent(in) :: y(:)
      real(wp), contiguous, intent(out) :: f(:)
      integer, intent(out) :: status

      call self%push(self%dynamics, self%inside(t), y, f, status)
   end subroutine rhs

   recursive subroutine jacobian(self, t, y, f, matrix, status)
      class(sensitivity_t), intent(inout) :: self
      real(wp), intent(in) :: t
      real(wp), contiguous, intent(in) :: y(:), f(:)
      real(wp), contiguous, intent(out) :: matrix(:, :)
      integer, intent(out) :: status
      real(wp) :: entries(size(self%dynamics%rows)), values(min(size(f), self%block))
      integer :: k

      call self%place(self%inside(t), y)
      call self%dynamics%sparse_jacobian(self%point, values, entries, status)
      if (status /= status_ok) return
      matrix = 0
      do k = 1, size(entries)
         associate (state => self%dynamics%columns(k) - 1)
            if (state >= 1 .and. state <= self%block) matrix(self%dynamics%rows(k), state) = entries(k)
         end associate
      end do
   end subroutine jacobian
end module dynowrap_fit_sensitivity
